package gather

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"testing"
	"time"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func socketPair(t *testing.T) (_ *Writer, near, far net.Conn) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer l.Close()
	near, err = net.Dial("tcp", l.Addr().String())
	check(t, err)
	far, err = l.Accept()
	check(t, err)
	check(t, far.SetDeadline(time.Now().Add(time.Minute)))
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return &Writer{To: near}, near, far
}

func TestGatheredWritesArriveInOrderWithoutAFlush(t *testing.T) {
	t.Parallel()
	s, _, far := socketPair(t)
	noise := rand.NewChaCha8([32]byte{})
	sent := make([]byte, 8<<20)
	_, _ = noise.Read(sent)
	go func() {
		for rest, random := sent, rand.New(noise); len(rest) > 0; {
			n, err := s.Write(rest[:min(len(rest), 1<<random.IntN(19))])
			if err != nil {
				return
			}
			rest = rest[n:]
		}
	}()
	got := make([]byte, len(sent))
	if _, err := io.ReadFull(far, got); err != nil || !bytes.Equal(got, sent) {
		t.Errorf("other bytes arrived, or too few: %v", err)
	}
}

func TestCloseSendsWhatHasGathered(t *testing.T) {
	t.Parallel()
	s, _, far := socketPair(t)
	_, err := s.Add([]byte("goodbye"))
	check(t, errors.Join(err, s.Close()))
	if got, err := io.ReadAll(far); string(got) != "goodbye" || err != nil {
		t.Errorf("read %q, %v", got, err)
	}
}

func TestAFullSocketHoldsUpItsWriterAndATimeoutClosesIt(t *testing.T) {
	t.Parallel()
	s, near, _ := socketPair(t)
	check(t, near.SetWriteDeadline(time.Now().Add(200*time.Millisecond)))
	const farMoreThanFits = 256 << 20
	piece := make([]byte, 16<<10)
	for written := 0; written < farMoreThanFits; written += len(piece) {
		if _, err := s.Write(piece); err != nil {
			if _, err := near.Read(piece); err == nil {
				t.Error("it can still be read")
			}
			return
		}
	}
	t.Error("it took everything, though nobody reads")
}
