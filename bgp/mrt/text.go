package mrt

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/nosd-router/nosd/internal/input"
)

// textFormat reads the lines of `bgpdump -m`:
//
//	TYPE|time|A or B|peer|AS|prefix|path|origin|next hop|local pref|MED|communities|...
//	TYPE|time|W|peer|AS|prefix
//	TYPE|time|STATE|peer|AS|old|new
//
// A TYPE that ends in _AP has a path identifier after the prefix. A program
// wrote every line, so a bad one is an error rather than damage to step over.
type textFormat struct {
	lines *input.Scanner
	stats *Stats
}

func (f *textFormat) next(events []Event) ([]Event, error) {
	if !f.lines.Scan() {
		return nil, cmp.Or(f.lines.Err(), io.EOF)
	}
	text := f.lines.Text()
	if strings.HasPrefix(text, "#") {
		return events, nil
	}
	if !strings.HasPrefix(text, "BGP4MP") && !strings.HasPrefix(text, "TABLE_DUMP") || !strings.Contains(text, "|") {
		if f.stats.Records == 0 {
			return nil, f.lines.Errorf("%w", ErrFormat)
		}
		return nil, f.lines.Errorf("%.40q is not a line of `bgpdump -m`", text)
	}
	l := line{rest: text}
	e := l.event()
	if l.err != nil {
		return nil, f.lines.Errorf("%w", l.err)
	}
	f.stats.Records++
	if kind, _, _ := strings.Cut(text, "|"); strings.Contains(kind, "_LOCAL") {
		return events, nil
	}
	return append(events, e), nil
}

// line is a cursor over the fields of a line.
type line struct {
	rest string
	done bool
	err  error
}

func (l *line) field(name string) string {
	if l.done && l.err == nil {
		l.err = fmt.Errorf("the line ends before its %s", name)
	}
	field, rest, more := strings.Cut(l.rest, "|")
	l.rest, l.done = rest, !more
	return strings.TrimSpace(field)
}

// parsed reads the next field with parse.
func parsed[T any](l *line, name string, parse func(string) (T, error)) T {
	field := l.field(name)
	v, err := parse(field)
	if err != nil && l.err == nil {
		l.err = fmt.Errorf("bad %s %.60q", name, field)
	}
	return v
}

func (l *line) event() Event {
	addPath := strings.HasSuffix(l.field("type"), "_AP")
	e := Event{Time: parsed(l, "time", parseTime)}
	kind := l.field("kind")
	e.Peer, e.PeerAS = parsed(l, "peer address", netip.ParseAddr), parsed(l, "peer AS", parseASN)
	switch kind {
	case "STATE":
		e.Kind, e.OldState, e.NewState = State, parsed(l, "old state", parseUint16), parsed(l, "new state", parseUint16)
		return e
	case "W":
		e.Kind = Withdraw
	case "A", "B":
		e.Kind, e.Dump = Announce, kind == "B"
	default:
		l.err = cmp.Or(l.err, fmt.Errorf("bad kind %.20q: want A, B, W or STATE", kind))
	}
	e.Prefixes = []netip.Prefix{parsed(l, "prefix", netip.ParsePrefix).Masked()}
	if addPath {
		e.PathIDs = []uint32{parsed(l, "path identifier", parseUint32)}
	}
	if e.Kind == Announce {
		e.Attributes = l.attributes()
	}
	return e
}

func (l *line) attributes() Attributes {
	a := Attributes{ASPath: parsed(l, "AS path", parseASPath), Origin: parsed(l, "origin", parseOrigin)}
	if l.done { // as bgpdump prints the oldest dumps
		return a
	}
	a.NextHop = parsed(l, "next hop", netip.ParseAddr)
	if a.NextHop == netip.AddrFrom4([4]byte{255, 255, 255, 255}) { // bgpdump's word for none
		a.NextHop = netip.Addr{}
	}
	a.LocalPref, a.MED = parsed(l, "local preference", parseUint32), parsed(l, "MED", parseUint32)
	a.Communities = parsed(l, "communities", parseCommunities)
	return a
}

func parseUint16(s string) (uint16, error) {
	n, err := strconv.ParseUint(s, 10, 16)
	return uint16(n), err
}

func parseUint32(s string) (uint32, error) {
	n, err := strconv.ParseUint(s, 10, 32)
	return uint32(n), err
}

// parseHalves reads a 32-bit number that is written as two halves.
func parseHalves(high, low string) (uint32, error) {
	h, err1 := parseUint16(high)
	l, err2 := parseUint16(low)
	return uint32(h)<<16 | uint32(l), cmp.Or(err1, err2)
}

// parseASN also takes the dotted form that old versions of bgpdump print.
func parseASN(s string) (uint32, error) {
	if high, low, dotted := strings.Cut(s, "."); dotted {
		return parseHalves(high, low)
	}
	return parseUint32(s)
}

func parseTime(s string) (time.Time, error) {
	whole, fraction, _ := strings.Cut(s, ".")
	seconds, err1 := parseUint32(whole)
	nanos, err2 := parseUint32((fraction + "000000000")[:9])
	return time.Unix(int64(seconds), int64(nanos)), cmp.Or(err1, err2)
}

func parseOrigin(s string) (uint8, error) {
	switch s {
	case "IGP":
		return 0, nil
	case "EGP":
		return 1, nil
	case "INCOMPLETE":
		return 2, nil
	}
	return 0, strconv.ErrSyntax
}

// parseASPath reads "1 2 {3,4}". Confederation segments are in () and [].
func parseASPath(s string) (ASPath, error) {
	const opening, closing = "{([", "})]"
	var path ASPath
	for s != "" {
		body, bracket := s, strings.IndexByte(opening, s[0])
		if bracket >= 0 {
			var closed bool
			if body, s, closed = strings.Cut(s[1:], closing[bracket:bracket+1]); !closed {
				return nil, strconv.ErrSyntax
			}
		} else if end := strings.IndexAny(s, opening); end >= 0 {
			body, s = s[:end], s[end:]
		} else {
			s = ""
		}
		segment := Segment{Set: bracket == 0}
		for word := range strings.FieldsFuncSeq(body, func(r rune) bool { return r == ' ' || r == ',' }) {
			asn, err := parseASN(word)
			if err != nil {
				return nil, err
			}
			segment.ASNs = append(segment.ASNs, asn)
		}
		if bracket <= 0 {
			path = path.with(segment)
		}
	}
	return path, nil
}

// wellKnown holds the communities of RFC 1997, which bgpdump prints by name.
var wellKnown = map[string]uint32{"no-export": 0xffffff01, "no-advertise": 0xffffff02, "local-AS": 0xffffff03}

func parseCommunities(s string) ([]uint32, error) {
	var communities []uint32
	for word := range strings.FieldsSeq(s) {
		if strings.Count(word, ":") == 2 { // a large community
			continue
		}
		c, ok := wellKnown[word]
		if !ok {
			high, low, _ := strings.Cut(word, ":")
			var err error
			if c, err = parseHalves(high, low); err != nil {
				return nil, err
			}
		}
		communities = append(communities, c)
	}
	return communities, nil
}
