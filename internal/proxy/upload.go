package proxy

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/httpcache"
)

var errUploadOver = errors.New("the upload was cut short")

// upload is a request's body, which goes on to the origin while the response
// may already be coming back. Its methods accept nil, for a request with none.
type upload struct {
	x       *exchange
	control *http.ResponseController
	// trailer is filled when the body ends.
	trailer http.Header

	reading     sync.Mutex
	left        int64 // negative if unknown
	expecting   bool  // whether the client waits for a 100
	over, ended atomic.Bool
	fault       atomic.Pointer[problem]
}

func newUpload(x *exchange) *upload {
	u := &upload{x: x, control: http.NewResponseController(x.w), left: x.r.ContentLength}
	u.expecting = x.r.ProtoAtLeast(1, 1) && strings.EqualFold(x.r.Header.Get("Expect"), "100-continue")
	if !x.conn.multiplexed {
		x.conn.requests.Body(u.left)
	}
	if u.left < 0 {
		u.trailer = http.Header{}
		maps.Copy(u.trailer, x.r.Trailer)
	}
	_ = u.control.EnableFullDuplex() // HTTP/1 and HTTP/2 both have it
	return u
}

func (u *upload) Read(p []byte) (int, error) {
	u.reading.Lock()
	defer u.reading.Unlock()
	if u.ended.Load() {
		return 0, io.EOF
	}
	if !u.over.Load() {
		_ = u.control.SetReadDeadline(time.Now().Add(u.x.proxy.settings().IdleTimeout))
	}
	if u.over.Load() {
		return 0, errUploadOver
	}
	if u.expecting {
		// Left to itself, net/http would write this across another 1xx.
		u.expecting = false
		u.x.sendInterim(http.StatusContinue, nil)
	}
	n, err := u.x.r.Body.Read(p)
	if u.left -= int64(n); err == io.EOF || u.left == 0 && n > 0 {
		if u.trailer != nil {
			maps.Copy(u.trailer, u.x.r.Trailer)
			httpcache.RemoveHopByHop(u.trailer)
		}
		_ = u.control.SetReadDeadline(time.Time{})
		u.ended.Store(true)
	} else if err != nil && u.over.Load() {
		return n, errUploadOver // not the timeout by which finish ended the read
	} else if err != nil {
		why := denied(http.StatusBadRequest, "The request's body is incomplete or malformed.")
		if errors.Is(err, os.ErrDeadlineExceeded) {
			why = denied(http.StatusRequestTimeout, "The request's body stalled for longer than --idle-timeout.")
		}
		u.fault.Store(why)
	}
	return n, err
}

func (u *upload) unfinished() bool { return u != nil && !u.ended.Load() }

// problem returns what the client did wrong, if anything.
func (u *upload) problem() *problem {
	if u == nil {
		return nil
	}
	return u.fault.Load()
}

// finish stops the reading before the handler returns. If some of the body is
// left, the connection cannot take another request.
func (u *upload) finish() {
	if !u.unfinished() {
		return
	}
	u.x.conn.spoil()
	if u.over.Store(true); !u.reading.TryLock() {
		u.interrupt()
		u.reading.Lock()
	}
	u.reading.Unlock()
}

// interrupt ends a Read that is waiting.
func (u *upload) interrupt() {
	if u.x.conn.multiplexed {
		_ = u.x.r.Body.Close()
	} else {
		_ = u.x.conn.SetReadDeadline(time.Now())
	}
}
