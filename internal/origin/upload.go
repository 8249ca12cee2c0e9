package origin

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxReplay is how much of an upload is kept to be sent again. An HTTP/2
	// origin can turn a request away after it has let a window's worth leave, commonly up to 1 MiB.
	maxReplay = 2 << 20
	// continueWait is how long an upload waits for an origin's 100 before it goes ahead.
	continueWait = time.Second
	// uploadPause is how long a login's early answer waits for an upload that has stopped.
	uploadPause = time.Second
)

var (
	errNoReplay    = errors.New("too much of the request's body has left to send it again")
	errAttemptOver = errors.New("the connection took no more of the request's body")
)

// upload is a client's request body, which may take several attempts to send.
// It is read on a goroutine of its own, so that an attempt can end while the client is silent.
type upload struct {
	src io.Reader
	// Once src has ended, its trailer is copied to the one that net/http reads.
	srcTrailer, trailer http.Header
	// replayable says that what has left is still worth keeping.
	replayable atomic.Bool
	// conn is the HTTP/1 connection of the present attempt, if it has one.
	conn    atomic.Pointer[conn]
	current *attempt
	// progress gets true for each read of src, if it has room, and closes after the last.
	progress chan bool

	mu sync.Mutex
	// kept is the bytes from offset start on, and err what follows them.
	kept    []byte
	start   int64
	err     error
	buffer  []byte
	pending chan readResult
}

type readResult struct {
	n   int
	err error
}

func newUpload(src io.Reader, req *Request, replayable bool) *upload {
	const bufferSize = 32 << 10
	u := &upload{src: src, srcTrailer: req.Trailer, trailer: maps.Clone(req.Trailer), buffer: make([]byte, bufferSize), progress: make(chan bool, 1)}
	u.replayable.Store(replayable)
	return u
}

// rewind ends the last attempt, and returns the body from its start.
func (u *upload) rewind() (io.ReadCloser, error) {
	if u.current != nil {
		_ = u.current.Close()
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.start > 0 {
		return nil, errNoReplay
	}
	u.current = &attempt{upload: u, closed: make(chan struct{})}
	return u.current, nil
}

// awaitEnd returns once all of the body has been read, or none has for uploadPause.
func (u *upload) awaitEnd() {
	for {
		select {
		case more := <-u.progress:
			if !more {
				return
			}
		case <-time.After(uploadPause):
			return
		}
	}
}

// attempt is one reading of an upload.
type attempt struct {
	upload  *upload
	offset  int64
	closed  chan struct{}
	closing sync.Once
}

func (a *attempt) Read(p []byte) (int, error) {
	u := a.upload
	u.mu.Lock()
	defer u.mu.Unlock()
	for a.offset == u.start+int64(len(u.kept)) && u.err == nil {
		if err := a.await(); err != nil {
			return 0, err
		}
	}
	select {
	case <-a.closed:
		return 0, errAttemptOver
	default:
	}
	n := copy(p, u.kept[a.offset-u.start:])
	if a.offset += int64(n); a.offset < u.start+int64(len(u.kept)) {
		return n, nil
	}
	if u.err == io.EOF { //nolint:errorlint // a wrapped EOF is a failure
		maps.Copy(u.trailer, u.srcTrailer)
	}
	return n, u.err
}

// await adds the client's next bytes to those kept.
func (a *attempt) await() error {
	u := a.upload
	if u.pending == nil {
		pending := make(chan readResult, 1)
		u.pending = pending
		go func() {
			n, err := u.src.Read(u.buffer)
			pending <- readResult{n, err}
		}()
	}
	// net/http reports a lost connection only once this Read has returned.
	var lost <-chan struct{}
	if conn := u.conn.Load(); conn != nil {
		lost = conn.open.Done()
	}
	select {
	case read := <-u.pending:
		if u.start > 0 || !u.replayable.Load() || len(u.kept)+read.n > maxReplay {
			u.start, u.kept = a.offset, nil
		}
		u.kept, u.err, u.pending = append(u.kept, u.buffer[:read.n]...), read.err, nil
		if read.err != nil {
			close(u.progress)
		} else if len(u.progress) == 0 {
			u.progress <- true
		}
		return nil
	case <-a.closed:
	case <-lost:
	}
	return errAttemptOver
}

// Close also ends a Read that is waiting.
func (a *attempt) Close() error {
	a.closing.Do(func() { close(a.closed) })
	return nil
}

// gate holds back an upload that expects a 100. Reading it makes net/http tell
// the client to go ahead, which is the origin's to say.
type gate struct {
	src  io.Reader
	ctx  context.Context
	open chan struct{}
	once sync.Once
}

// decide lets the upload through or not. The first decision stands.
func (g *gate) decide(through bool) {
	g.once.Do(func() {
		if through {
			close(g.open)
		}
	})
}

func (g *gate) Read(p []byte) (int, error) {
	timer := time.AfterFunc(continueWait, func() { g.decide(true) })
	defer timer.Stop()
	select {
	case <-g.open:
		return g.src.Read(p)
	case <-g.ctx.Done(): // a refusal ends here too, once its response has been read
		return 0, context.Cause(g.ctx)
	}
}
