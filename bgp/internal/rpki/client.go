package rpki

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/osrg/gobgp/v3/pkg/packet/rtr"
)

const (
	// These are the defaults of RFC 8210, section 6.
	defaultRefresh = time.Hour
	defaultExpire  = 2 * time.Hour

	// The RFC's ten minutes between attempts would leave a router that starts
	// before its cache without records for that long.
	firstRetry, lastRetry = time.Second, time.Minute
	// responseTimeout bounds the silence of a cache that owes us data.
	responseTimeout = time.Minute
	// maxRecords is several times the whole RPKI.
	maxRecords = 1 << 22
)

// Status is a snapshot of a Client.
type Status struct {
	Connected bool
	// Tried is set once the first attempt has given records or failed.
	Tried bool
	// Records must not be changed.
	Records   []Record
	Serial    uint32
	LastError string
}

// A Client keeps a copy of the records of one cache.
type Client struct {
	Dial func(context.Context) (net.Conn, error)
	// Changed is called when Records or Tried may have changed.
	Changed func()
	Log     *slog.Logger

	mu     sync.Mutex
	status Status

	// These belong to Run.
	version         uint8
	session         uint16
	refresh, expire time.Duration
	synced          time.Time
}

// Status returns a snapshot.
func (c *Client) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status
}

func (c *Client) update(change func(*Status)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.status)
}

// Run follows the cache until ctx ends. Records outlive a lost connection
// until the cache's expire interval has passed.
func (c *Client) Run(ctx context.Context) {
	c.version, c.refresh, c.expire = 1, defaultRefresh, defaultExpire
	for pause := firstRetry; ; pause = min(2*pause, lastRetry) {
		start := time.Now()
		err := c.follow(ctx)
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, errDowngraded) {
			continue
		}
		if !c.synced.Before(start) {
			pause = firstRetry
		}
		c.failed(err)
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

func (c *Client) failed(err error) {
	before, expired := c.Status(), time.Since(c.synced) >= c.expire
	if before.Connected || !before.Tried {
		c.Log.Warn("RPKI cache is unavailable", "error", err)
	}
	c.update(func(s *Status) {
		s.Connected, s.Tried, s.LastError = false, true, err.Error()
		if expired {
			s.Records = nil
		}
	})
	if !before.Tried || expired && len(before.Records) > 0 {
		c.Changed()
	}
}

var (
	errDowngraded = errors.New("the cache speaks only version 0")
	errReset      = errors.New("the cache cannot give an increment")
)

// A stream is one connection to the cache.
type stream struct {
	net.Conn
	in *bufio.Reader
}

func (c *Client) follow(ctx context.Context) error {
	conn, err := c.Dial(ctx)
	if err != nil {
		return err
	}
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	s := stream{conn, bufio.NewReader(conn)}
	for whole := true; ; {
		outdated, err := c.fetch(s, whole)
		if errors.Is(err, errReset) && !whole {
			whole = true
			continue
		}
		if err == nil && !outdated {
			err = s.awaitNews(min(c.refresh, c.expire/2))
		}
		if whole = false; err != nil {
			return err
		}
	}
}

// awaitNews returns when the cache says something or the time is up. What it
// said, usually a Serial Notify, is left for fetch to read.
func (s stream) awaitNews(limit time.Duration) error {
	if err := s.SetDeadline(time.Now().Add(limit)); err != nil {
		return err
	}
	if _, err := s.in.Peek(1); !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	return nil
}

func (c *Client) query(s stream, whole bool) error {
	var query rtr.RTRMessage = rtr.NewRTRResetQuery()
	if !whole {
		query = rtr.NewRTRSerialQuery(c.session, c.Status().Serial)
	}
	b, err := query.Serialize()
	if err != nil {
		return err
	}
	b[0] = c.version
	if err := s.SetDeadline(time.Now().Add(responseTimeout)); err != nil {
		return err
	}
	_, err = s.Write(b)
	return err
}

// fetch asks for all records or for the changes, and applies the answer as a
// whole. It reports whether the cache has meanwhile announced a later serial.
func (c *Client) fetch(s stream, whole bool) (outdated bool, err error) {
	if err := c.query(s, whole); err != nil {
		return false, err
	}
	changes := map[Record]bool{}
	var notify *rtr.RTRSerialNotify
	for len(changes) <= maxRecords {
		p, err := c.read(s)
		if err != nil {
			return false, err
		}
		switch m := p.message.(type) {
		case *rtr.RTRSerialNotify:
			notify = m
		case *rtr.RTRCacheReset:
			return false, errReset
		case *rtr.RTRIPPrefix:
			record, err := recordOf(m)
			if err != nil {
				return false, err
			}
			changes[record] = m.Flags&rtr.ANNOUNCEMENT != 0
		case *rtr.RTREndOfData:
			if !whole && m.SessionID != c.session {
				return false, errReset
			}
			c.learnIntervals(p)
			return notify != nil && int32(notify.SerialNumber-m.SerialNumber) > 0, c.commit(m, changes, whole)
		}
	}
	return false, errTooMany
}

var errTooMany = fmt.Errorf("more than %d records", maxRecords)

func (c *Client) read(s stream) (pdu, error) {
	if s.in.Buffered() < rtr.RTR_IPV6_PREFIX_LEN {
		if err := s.SetDeadline(time.Now().Add(responseTimeout)); err != nil {
			return pdu{}, err
		}
	}
	p, err := readPDU(s.in)
	if err != nil {
		return p, err
	}
	report, failed := p.message.(*rtr.RTRErrorReport)
	switch {
	case c.version == 1 && (p.version() == 0 || failed && report.ErrorCode == rtr.UNSUPPORTED_PROTOCOL_VERSION):
		c.version = 0
		return p, errDowngraded
	case failed:
		return p, fmt.Errorf("the cache reports error %d: %.200q", report.ErrorCode, report.Text)
	case p.version() != c.version:
		return p, fmt.Errorf("a PDU of version %d", p.version())
	}
	return p, nil
}

// learnIntervals takes the cache's timers, within the bounds of RFC 8210.
func (c *Client) learnIntervals(endOfData pdu) {
	if len(endOfData.raw) < endOfDataV1Size {
		return
	}
	seconds := func(at int, least, most uint32) time.Duration {
		return time.Duration(min(max(binary.BigEndian.Uint32(endOfData.raw[at:]), least), most)) * time.Second
	}
	c.refresh, c.expire = seconds(12, 1, 86400), seconds(20, 600, 172800)
}

func (c *Client) commit(end *rtr.RTREndOfData, changes map[Record]bool, whole bool) error {
	before := c.Status()
	var records []Record
	if !whole {
		records = slices.DeleteFunc(slices.Clone(before.Records), func(r Record) bool {
			_, changed := changes[r]
			return changed
		})
	}
	for record, announced := range changes {
		if announced {
			records = append(records, record)
		}
	}
	if len(records) > maxRecords {
		return errTooMany
	}
	c.session, c.synced = end.SessionID, time.Now()
	c.update(func(s *Status) { s.Connected, s.Tried, s.Records, s.Serial = true, true, records, end.SerialNumber })
	if !before.Connected {
		c.Log.Info("RPKI cache is in sync", "records", len(records))
	}
	if whole || len(changes) > 0 {
		c.Changed()
	}
	return nil
}
