package proxy

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

var errUploadOver = errors.New("the exchange is over")

// upload is a request's body, which goes on to the origin while the response
// may already be coming back. Its methods accept nil, for a request with none.
type upload struct {
	x       *exchange
	control *http.ResponseController
	// trailer is filled when the body ends.
	trailer http.Header

	reading            sync.Mutex
	left               int64 // negative if unknown
	over, ended, broke atomic.Bool
}

func newUpload(x *exchange) *upload {
	u := &upload{x: x, control: http.NewResponseController(x.w), left: x.r.ContentLength}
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
		_ = u.control.SetReadDeadline(time.Now().Add(u.x.proxy.IdleTimeout))
	}
	if u.over.Load() {
		return 0, errUploadOver
	}
	n, err := u.x.r.Body.Read(p)
	if u.left -= int64(n); err == io.EOF || u.left == 0 && n > 0 {
		if u.trailer != nil {
			maps.Copy(u.trailer, u.x.r.Trailer)
		}
		_ = u.control.SetReadDeadline(time.Time{})
		u.ended.Store(true)
	} else if err != nil {
		u.broke.Store(true)
	}
	return n, err
}

// Close leaves the body to finish.
func (u *upload) Close() error { return nil }

func (u *upload) unfinished() bool { return u != nil && !u.ended.Load() }

func (u *upload) failed() bool { return u != nil && u.broke.Load() }

// finish stops the reading before the handler returns. If some of the body is
// left, the connection cannot take another request.
func (u *upload) finish() {
	if !u.unfinished() {
		return
	}
	u.over.Store(true)
	u.x.conn.spoiled.Store(true)
	_ = u.control.SetReadDeadline(time.Now())
	u.reading.Lock()
	defer u.reading.Unlock()
}
