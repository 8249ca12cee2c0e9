package proxy

import (
	"bytes"
	"context"
	"errors"
	"os"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/gather"
)

// lastRecordsWait is how long a closing connection tries to send what has gathered.
const lastRecordsWait = 5 * time.Second

// tunnelled is a client's connection after its CONNECT, which TLS reads and writes.
type tunnelled struct {
	*clientConn
	// inner is what the requests inside know it as.
	inner *clientConn
	// early has been read from the socket, and is read first. While draining, nothing else is.
	early    bytes.Buffer
	draining bool

	records gather.Writer
	// batches counts the writers that will flush the records.
	batches atomic.Int32
}

func newTunnelled(conn *clientConn, early []byte) *tunnelled {
	t := &tunnelled{clientConn: conn, records: gather.Writer{To: conn}}
	t.early.Write(early)
	return t
}

func (t *tunnelled) Read(p []byte) (int, error) {
	switch {
	case t.early.Len() > 0:
		return t.early.Read(p)
	case t.draining:
		return 0, os.ErrDeadlineExceeded // the one error that TLS can go on after
	}
	return t.clientConn.Read(p)
}

// readEach is the socket's ReadEach, for the decrypted bytes.
func (t *tunnelled) readEach(p []byte, take func([]byte) bool) (err error) {
	t.draining = true
	defer func() { t.draining = false }()
	decrypt := func(records []byte) bool {
		for t.early.Write(records); ; {
			n, failure := t.inner.halfCloser.Read(p)
			switch {
			case !take(p[:n]):
				return false
			case errors.Is(failure, os.ErrDeadlineExceeded):
				return true
			case failure != nil:
				err = failure
				return false
			}
		}
	}
	if decrypt(t.requests.Take()) {
		if failure := t.socket.ReadEach(p, decrypt); failure != nil {
			return failure
		}
	}
	return err
}

func (t *tunnelled) multiplexed() bool { return t.inner != nil && t.inner.multiplexed }

func (t *tunnelled) Write(p []byte) (int, error) {
	if t.multiplexed() {
		return t.records.Write(p)
	}
	n, err := t.records.Add(p)
	if err == nil && t.batches.Load() == 0 {
		err = t.records.Flush()
	}
	return n, err
}

// batch sends the records of write together.
func (t *tunnelled) batch(write func() error) error {
	t.batches.Add(1)
	err := write()
	if t.batches.Add(-1) > 0 {
		return err
	}
	return errors.Join(err, t.records.Flush())
}

func (t *tunnelled) Close() error {
	if t.multiplexed() {
		ctx, cancel := context.WithTimeout(t.listener.proxy.lifetime, lastRecordsWait)
		defer cancel()
		defer context.AfterFunc(ctx, t.cut)()
		_ = t.records.Flush() // the client may have left
	}
	return t.clientConn.Close()
}
