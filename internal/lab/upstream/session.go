package upstream

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

const (
	retryInterval  = 50 * time.Millisecond
	connectTimeout = 500 * time.Millisecond
	openTimeout    = 20 * time.Second
)

func (s *Speaker) run(ctx context.Context) {
	for ctx.Err() == nil {
		err := s.session(ctx)
		s.update(func(st *Status) { st.Established, st.LastError = false, err })
		time.Sleep(retryInterval)
	}
}

// session runs one connection to its end.
func (s *Speaker) session(ctx context.Context) error {
	dialing, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	conn, err := s.port.Node.Dial(dialing, "tcp", netip.AddrPortFrom(s.port.Peer.IPv4, bgp.BGP_PORT).String())
	if err != nil {
		return err
	}
	var feeding sync.WaitGroup
	defer feeding.Wait()
	ctx, end := context.WithCancel(ctx)
	defer end()
	context.AfterFunc(ctx, func() { _ = conn.Close() })

	messages := bufio.NewScanner(conn)
	messages.Buffer(make([]byte, 1<<18), 1<<18)
	messages.Split(splitMessages)
	if err := s.handshake(conn, messages); err != nil {
		return err
	}
	s.update(func(st *Status) {
		s.conn = conn
		st.Established, st.Announced, st.Withdrawn, st.EndOfRIB = true, 0, 0, false
		st.Sessions++
	})
	feeding.Go(func() {
		select {
		case <-s.released:
			s.sendTable(conn)
		case <-ctx.Done():
		}
	})
	for {
		m, err := receive(messages)
		if err != nil {
			return err
		}
		if u, ok := m.(*bgp.BGPUpdate); ok {
			s.update(func(st *Status) { st.count(u) })
		}
	}
}

func (s *Speaker) handshake(conn net.Conn, messages *bufio.Scanner) error {
	if err := conn.SetDeadline(time.Now().Add(openTimeout)); err != nil {
		return err
	}
	for _, ours := range [][]byte{s.encoder.open(s.config.GracefulRestart), serialize(bgp.NewBGPKeepAliveMessage())} {
		if _, err := conn.Write(ours); err != nil {
			return err
		}
		if _, err := receive(messages); err != nil {
			return err
		}
	}
	return conn.SetDeadline(time.Time{})
}

// receive returns the next message, or a NOTIFICATION as an error.
func receive(messages *bufio.Scanner) (bgp.BGPBody, error) {
	if !messages.Scan() {
		return nil, cmp.Or(messages.Err(), io.EOF)
	}
	m, err := bgp.ParseBGPMessage(messages.Bytes())
	if err != nil {
		return nil, err
	}
	if n, ok := m.Body.(*bgp.BGPNotification); ok {
		return nil, fmt.Errorf("the neighbor sent a NOTIFICATION: %v", bgp.NewNotificationErrorCode(n.ErrorCode, n.ErrorSubcode))
	}
	return m.Body, nil
}

func (st *Status) count(u *bgp.BGPUpdate) {
	if end, _ := u.IsEndOfRib(); end {
		st.EndOfRIB = true
	}
	st.Announced += len(u.NLRI)
	st.Withdrawn += len(u.WithdrawnRoutes)
	for _, attr := range u.PathAttributes {
		switch a := attr.(type) {
		case *bgp.PathAttributeMpReachNLRI:
			st.Announced += len(a.Value)
		case *bgp.PathAttributeMpUnreachNLRI:
			st.Withdrawn += len(a.Value)
		}
	}
}
