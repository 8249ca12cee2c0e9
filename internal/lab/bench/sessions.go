package bench

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// sessions drives HTTPS, with a goroutine for each connection.
type sessions struct {
	load
	clients []*session
}

type session struct {
	exchange
	load   load
	config *tls.Config
	next   int
	// opened counts its connections.
	opened int
	buffer []byte
	// These are nil until the first request, and multiplexed unless the load is over HTTP/2.
	conn        *tls.Conn
	multiplexed *http.ClientConn
}

func newSessions(l load) *sessions {
	g := &sessions{load: l}
	for i := range l.connections {
		// Not all the proxies have a newer key exchange. Checking certificates is the client's work alone.
		config := &tls.Config{CurvePreferences: []tls.CurveID{tls.X25519}, InsecureSkipVerify: true, ServerName: "127.0.0.1"}
		if l.resume {
			config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
		}
		if l.http2 {
			config.NextProtos = []string{"h2"}
		}
		g.clients = append(g.clients, &session{exchange: exchange{mark: []byte(l.mark)}, load: l, config: config, next: i, buffer: make([]byte, readSize)})
	}
	return g
}

func (g *sessions) close() {
	for _, s := range g.clients {
		s.close()
	}
}

func (g *sessions) drive(ctx context.Context, clients int, d time.Duration, answered func(*target, time.Duration)) error {
	var mu sync.Mutex // guards targets and answered
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, d+patience)
	defer cancel()
	asking, ctx := errgroup.WithContext(ctx)
	for _, s := range g.clients[:clients] {
		asking.Go(func() error {
			mu.Lock()
			defer mu.Unlock()
			for ; time.Since(began) < d && ctx.Err() == nil; s.next += len(g.clients) {
				if s.begin(g.targets(s.next)); s.target == nil {
					break
				}
				mu.Unlock()
				sent := time.Now()
				err := s.ask(ctx, began.Add(d+patience))
				if mu.Lock(); err != nil {
					return fmt.Errorf("%s: %w", s.url, err)
				}
				answered(s.target, time.Since(sent))
			}
			return ctx.Err()
		})
	}
	return asking.Wait()
}

func (s *session) ask(ctx context.Context, deadline time.Time) error {
	if s.conn == nil {
		if err := s.open(ctx); err != nil {
			return err
		}
	}
	if s.load.reconnect {
		defer s.close()
	}
	_ = s.conn.SetDeadline(deadline) // a failure shows in the write
	if s.multiplexed == nil {
		if _, err := s.conn.Write(s.request); err != nil {
			return err
		}
		return s.read(s.conn)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url, nil)
	if err != nil {
		return err
	}
	response, err := s.multiplexed.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	head := bytes.NewBufferString(fmt.Sprint("HTTP/1.1 ", response.StatusCode, "\r\n"))
	_ = response.Header.Write(head) // a Buffer never fails
	head.WriteString("\r\n")
	if err := s.read(io.MultiReader(head, response.Body)); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, response.Body) // or else closing it would reset the stream
	return err
}

func (s *session) read(response io.Reader) error {
	for {
		n, readErr := response.Read(s.buffer)
		if done, err := s.feed(s.buffer[:n]); done || err != nil {
			return err
		} else if readErr != nil {
			return readErr
		}
	}
}

func (s *session) open(ctx context.Context) error {
	conn, err := s.load.connect(ctx)
	if err != nil {
		return err
	}
	s.conn = tls.Client(conn, s.config)
	if err := s.conn.HandshakeContext(ctx); err != nil {
		return err
	}
	s.opened++
	switch state := s.conn.ConnectionState(); {
	case state.CipherSuite != tls.TLS_AES_128_GCM_SHA256:
		return fmt.Errorf("it chose the cipher %s", tls.CipherSuiteName(state.CipherSuite))
	case s.load.resume && s.opened > 1 && !state.DidResume:
		return errors.New("it did not resume the session")
	case !s.load.http2:
		return nil
	case state.NegotiatedProtocol != "h2":
		return errors.New("it does not speak HTTP/2")
	}
	transport := &http.Transport{
		DialTLSContext:    func(context.Context, string, string) (net.Conn, error) { return s.conn, nil },
		ForceAttemptHTTP2: true, DisableCompression: true,
		HTTP2: &http.HTTP2Config{MaxReadFrameSize: 16 * kib}, // as curl and browsers have it
	}
	s.multiplexed, err = transport.NewClientConn(ctx, "https", hostOf(s.load.origin.URL))
	return err
}

func (s *session) close() {
	if s.conn != nil {
		_ = s.conn.Close()
	}
	s.conn, s.multiplexed = nil, nil
}
