package dht

import (
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
)

func dialError(errno syscall.Errno) error {
	return &net.OpError{Op: "dial", Net: "tcp", Err: os.NewSyscallError("connect", errno)}
}

func TestOpenTellsLocalDialFailuresFromTheMembers(t *testing.T) {
	t.Parallel()
	const v4, v6 = "127.0.0.1:1", "[::1]:1"
	for name, c := range map[string]struct {
		v4, v6 syscall.Errno
		local  bool
	}{
		"out of descriptors":                 {syscall.EMFILE, syscall.EMFILE, true},
		"out of descriptors for one":         {syscall.ENFILE, syscall.ECONNREFUSED, true},
		"out of buffers":                     {syscall.ENOBUFS, syscall.ENOBUFS, true},
		"out of ports":                       {syscall.EADDRNOTAVAIL, syscall.EADDRNOTAVAIL, true},
		"out of ports, with no IPv6 route":   {syscall.EADDRNOTAVAIL, syscall.ENETUNREACH, true},
		"refused":                            {syscall.ECONNREFUSED, syscall.ECONNREFUSED, false},
		"refused, on a machine without IPv6": {syscall.ECONNREFUSED, syscall.EADDRNOTAVAIL, false},
		"unreachable":                        {syscall.EHOSTUNREACH, syscall.ENETUNREACH, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := start(t, Config{Dial: func(_ context.Context, _, address string) (net.Conn, error) {
				if address == v6 {
					return nil, dialError(c.v6)
				}
				return nil, dialError(c.v4)
			}})
			_, err := a.Open(t.Context(), contactAt(prepare(t, Config{}).id, v4, v6))
			if !errors.Is(err, c.v4) || errors.Is(err, ErrLocal) != c.local {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestConcurrentOpensAllLearnThatTheFailureIsLocal(t *testing.T) {
	t.Parallel()
	a := start(t, Config{Dial: func(context.Context, string, string) (net.Conn, error) { return nil, dialError(syscall.EMFILE) }})
	to := prepare(t, Config{}).Self()
	var opens sync.WaitGroup
	for range 8 {
		opens.Go(func() {
			for range 300 {
				if _, err := a.Open(t.Context(), to); !errors.Is(err, ErrLocal) {
					t.Errorf("got %v", err)
					return
				}
			}
		})
	}
	opens.Wait()
}

func TestOpenIsALocalFailureUnlessRunning(t *testing.T) {
	t.Parallel()
	a, b := prepareOverlay(t, Config{}), start(t, Config{})
	if _, err := a.Open(t.Context(), b.Self()); !errors.Is(err, ErrLocal) {
		t.Errorf("before Start: %v", err)
	}
	a.Start()
	check(t, echo(t.Context(), a.current.Load(), b.Self()))
	check(t, a.Close())
	if _, err := a.Open(t.Context(), b.Self()); !errors.Is(err, ErrLocal) {
		t.Errorf("after Close: %v", err)
	}
}

func TestADialCutShortByAChangeOfIdentityIsALocalFailure(t *testing.T) {
	t.Parallel()
	dialling := make(chan struct{}, 1)
	a := prepareOverlay(t, Config{Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		signal(dialling)
		<-ctx.Done()
		return nil, ctx.Err()
	}})
	a.Start()
	to, failure := prepare(t, Config{}).Self(), make(chan error, 1)
	go func() {
		_, err := a.Open(t.Context(), to)
		failure <- err
	}()
	<-dialling
	a.giveWay(a.current.Load(), to.Addrs[0])
	if err := <-failure; !errors.Is(err, ErrLocal) {
		t.Errorf("got %v", err)
	}
}

func TestTheLimitOnStreamsIsALocalFailure(t *testing.T) {
	t.Parallel()
	a, b := start(t, Config{}), start(t, Config{})
	for range maxStreamsPerPeer + 1 {
		_, err := a.Open(t.Context(), b.Self())
		if errors.Is(err, ErrLocal) {
			return
		}
		check(t, err)
	}
	t.Error("there is no limit")
}

func TestAMemberStaysWhileThisNodeCannotDial(t *testing.T) {
	t.Parallel()
	var exhausted atomic.Bool
	var failures atomic.Int64
	a := start(t, Config{Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
		if exhausted.Load() {
			failures.Add(1)
			return nil, dialError(syscall.EMFILE)
		}
		return new(net.Dialer).DialContext(ctx, network, address)
	}})
	b := start(t, Config{})
	check(t, echo(t.Context(), a, b.Self()))
	meshed(t, a, b)

	exhausted.Store(true)
	check(t, b.Close())
	eventually(t, "it dials again and again", func() bool { return failures.Load() >= 3 })
	if !knows(a, b) || a.Avoided(b.id) || len(a.Lost()) > 0 {
		t.Fatal("it blamed the member")
	}
	exhausted.Store(false)
	eventually(t, "it finds that the member has left", func() bool { return !knows(a, b) && len(a.Lost()) == 1 })
}
