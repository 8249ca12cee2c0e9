package rawtcp

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"testing"
	"time"
)

func pair(t *testing.T, prepare ...func(*net.TCPListener)) (near, far *net.TCPConn) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err == nil {
		defer listener.Close()
		for _, change := range prepare {
			change(listener)
		}
		near, err = net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr))
	}
	if err == nil {
		far, err = listener.AcceptTCP()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = errors.Join(near.Close(), far.Close()) })
	return near, far
}

func TestPiecesArriveWholeThroughAFullSocket(t *testing.T) {
	near, far := pair(t)
	content := make([]byte, 16<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	go func() {
		pieces := slices.Insert(slices.Collect(slices.Chunk(content, 70001)), 3, nil)
		if sent, err := Of(near).WriteAll(pieces, func() {}); err == nil && sent == int64(len(content)) {
			_ = near.CloseWrite()
		}
	}()
	_ = far.SetDeadline(time.Now().Add(time.Minute))
	if got, err := io.ReadAll(Of(far)); err != nil || !bytes.Equal(got, content) {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
}

// Both come while take is busy, so that no later event tells of them.
func TestReadEachSeesDataAndItsEndThatCameTogether(t *testing.T) {
	near, far := pair(t)
	_ = near.SetDeadline(time.Now().Add(20 * time.Second))
	_, _ = far.Write([]byte("a"))
	var got []byte
	err := Of(near).ReadEach(make([]byte, 2), func(read []byte) bool {
		switch got = append(got, read...); string(got) {
		case "a":
			_, _ = far.Write([]byte("b"))
		case "ab":
			_, _ = far.Write([]byte("cdefg"))
			_ = far.CloseWrite()
		}
		return true
	})
	if string(got) != "abcdefg" || !errors.Is(err, io.EOF) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestDeadlinesAndFailuresEndACall(t *testing.T) {
	near, far := pair(t)
	_ = near.SetReadDeadline(time.Now().Add(time.Millisecond))
	if _, err := Of(near).Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a read got %v", err)
	}
	_ = errors.Join(far.SetLinger(0), far.Close())
	if _, err := Of(near).WriteAll([][]byte{make([]byte, 64<<20)}, func() {}); err == nil {
		t.Error("a write outlasted a reset")
	}
}
