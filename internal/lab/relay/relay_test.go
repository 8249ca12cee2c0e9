package relay

import (
	"context"
	"io"
	"net"
	"testing"
	"time"
)

func listen(t *testing.T, address string) net.Listener {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// greet answers with a name and what it was sent, once the client has finished.
func greet(listener net.Listener, name string) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		sent, _ := io.ReadAll(conn)
		_, _ = conn.Write(append([]byte(name), sent...))
		_ = conn.Close()
	}
}

func TestItSeeksAnotherHostOnlyWhenItsOwnFails(t *testing.T) {
	first := listen(t, "127.0.0.1:0")
	_, port, _ := net.SplitHostPort(first.Addr().String())
	go greet(first, "first")
	lookups := 0
	r := &Relay{Name: "node", Lookup: func(context.Context, string) ([]string, error) {
		lookups++
		return []string{"127.0.0.1"}, nil
	}}
	front := listen(t, "127.0.0.1:0")
	go r.Serve(t.Context(), front, port) //nolint:errcheck // the answers tell
	expect := func(want string, wantLookups int) {
		t.Helper()
		conn, err := net.Dial("tcp", front.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		_, _ = conn.Write([]byte("!"))
		_ = conn.(*net.TCPConn).CloseWrite()
		got, _ := io.ReadAll(conn)
		r.mu.Lock()
		defer r.mu.Unlock()
		if string(got) != want || lookups != wantLookups {
			t.Errorf("got %q after %d lookups, want %q after %d", got, lookups, want, wantLookups)
		}
	}
	expect("first!", 1)
	expect("first!", 1)
	_ = first.Close()
	expect("", 2)
	go greet(listen(t, first.Addr().String()), "again")
	expect("again!", 2)
}
