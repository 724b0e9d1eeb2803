package filter

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

var wellKnown = map[string]uint32{
	"GRACEFUL_SHUTDOWN":   wire.GracefulShutdown,
	"BLACKHOLE":           wire.Blackhole,
	"NO_EXPORT":           wire.NoExport,
	"NO_ADVERTISE":        wire.NoAdvertise,
	"NO_EXPORT_SUBCONFED": wire.NoExportSubconfed,
	"NOPEER":              wire.NoPeer,
}

// A communityPattern is one community in wire format, or else an expression.
type communityPattern struct {
	literal    []byte
	expression *regexp.Regexp
}

var (
	numericForm = regexp.MustCompile(`^[0-9:]*$`)
	nameForm    = regexp.MustCompile(`^[A-Za-z_-]+$`)
)

func compileCommunity(pattern policy.CommunityPattern) (p communityPattern, err error) {
	text := string(pattern)
	switch {
	case nameForm.MatchString(text):
		value, ok := wellKnown[strings.ToUpper(strings.ReplaceAll(text, "-", "_"))]
		if !ok {
			return p, fmt.Errorf("community %q is not a well-known one", text)
		}
		p.literal = binary.BigEndian.AppendUint32(nil, value)
	case numericForm.MatchString(text):
		p.literal, err = parseCommunity(text)
	default:
		if _, err = regexp.Compile(text); err == nil {
			p.expression, err = regexp.Compile("^(?:" + text + ")$")
		}
		if err != nil {
			err = fmt.Errorf("community pattern %q: %w", text, err)
		}
	}
	return p, err
}

func parseCommunity(text string) (b []byte, err error) {
	parts := strings.Split(text, ":")
	if len(parts) != 2 && len(parts) != 3 {
		return nil, fmt.Errorf("community %q has neither two parts nor three", text)
	}
	size := 2 * (len(parts) - 1)
	for _, part := range parts {
		n, err := strconv.ParseUint(part, 10, 8*size)
		if err != nil {
			return nil, fmt.Errorf("community %q: %q is not a number of %d bits", text, part, 8*size)
		}
		b = append(b, binary.BigEndian.AppendUint32(nil, uint32(n))[4-size:]...)
	}
	return b, nil
}

func (p communityPattern) matches(community []byte) bool {
	if p.expression == nil {
		return bytes.Equal(p.literal, community)
	}
	return p.expression.Match(wire.FormatCommunity(make([]byte, 0, 33), community))
}

func (p communityPattern) in(a *wire.Attrs) bool {
	return p.inList(a.Communities, wire.StandardSize) || p.inList(a.LargeCommunities, wire.LargeSize)
}

func (p communityPattern) inList(list []byte, size int) bool {
	for community := range slices.Chunk(list, size) {
		if p.matches(community) {
			return true
		}
	}
	return false
}

func compileCommunityChange(change *policy.CommunityChange) (func(*Route), error) {
	patterns, err := compileEach(change.Communities, compileCommunity)
	if err != nil {
		return nil, err
	}
	if change.Operation == policy.Remove {
		return func(r *Route) {
			r.Communities = without(r.Communities, wire.StandardSize, patterns)
			r.LargeCommunities = without(r.LargeCommunities, wire.LargeSize, patterns)
		}, nil
	}
	for i, p := range patterns {
		if p.expression != nil {
			return nil, fmt.Errorf("community pattern %q can be matched or removed, but not set", change.Communities[i])
		}
	}
	return func(r *Route) {
		if change.Operation == policy.Replace {
			r.Communities, r.LargeCommunities = nil, nil
		}
		for _, p := range patterns {
			list := &r.Communities
			if len(p.literal) == wire.LargeSize {
				list = &r.LargeCommunities
			}
			if !p.inList(*list, len(p.literal)) {
				*list = slices.Concat(*list, p.literal)
			}
		}
	}, nil
}

func without(list []byte, size int, patterns []communityPattern) (kept []byte) {
	for community := range slices.Chunk(list, size) {
		if !slices.ContainsFunc(patterns, func(p communityPattern) bool { return p.matches(community) }) {
			kept = append(kept, community...)
		}
	}
	return kept
}
