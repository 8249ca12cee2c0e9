package origin

import (
	"context"
	"errors"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/pcache/pcache/internal/httpcache"
)

// maxLogins is at how many origins a client connection may log in before it is asked to close.
const maxLogins = 32

// loginSchemes authenticate a connection, and so every later request on it (RFC 4559 §6).
var loginSchemes = []string{"ntlm", "negotiate", "nego2", "kerberos"}

// NamesLogin reports whether an Authorization or WWW-Authenticate field has a scheme that logs a connection in.
func NamesLogin(lines []string) bool {
	for member := range httpcache.Members(lines) {
		if slices.Contains(loginSchemes, strings.ToLower(strings.FieldsFunc(member, isSpace)[0])) {
			return true
		}
	}
	return false
}

func isSpace(c rune) bool { return c == ' ' || c == '\t' }

// Logins holds the origin connections on which one client connection has logged in.
// No other client's request ever goes over them.
type Logins struct {
	// Multiplexed says that the client speaks HTTP/2. Its requests overlap, so it may need several connections to an origin.
	Multiplexed bool
	// Ended asks for the client's connection to be closed after the present
	// response. That is how a client learns that it must log in again.
	Ended func()

	mu       sync.Mutex
	byOrigin map[string]*Login
}

// Any reports whether the client has logged in anywhere.
func (l *Logins) Any() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.byOrigin) > 0
}

// Close ends the logins, once the client's connection carries no more requests.
func (l *Logins) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, login := range l.byOrigin {
		login.pool.closeIdle()
	}
}

// Login is one client connection's own connections to one origin. The origin
// knows the client on them, whatever fields a request has.
type Login struct{ pool *pool }

// LoginFor returns the login that a request begins or follows, or nil if there is none.
func (c *Client) LoginFor(l *Logins, url string, header http.Header) *Login {
	l.mu.Lock()
	defer l.mu.Unlock()
	begins := NamesLogin(header["Authorization"])
	if !begins && len(l.byOrigin) == 0 {
		return nil
	}
	origin := originOf(url)
	if begins && l.byOrigin[origin] == nil {
		if l.byOrigin == nil {
			l.byOrigin = map[string]*Login{}
		}
		own := &pool{client: c}
		if !l.Multiplexed {
			own.single = &singleConn{ended: l.Ended}
		}
		if l.byOrigin[origin] = (&Login{own}); len(l.byOrigin) >= maxLogins {
			l.Ended()
		}
	}
	return l.byOrigin[origin]
}

// originOf returns the scheme, host and port of a URL that has been checked.
func originOf(url string) string {
	canonical, _ := httpcache.CanonicalURL(url)
	scheme, authority, _ := httpcache.SplitURL(canonical)
	return scheme + "://" + authority
}

// poolFor returns the connections that a request may use.
func (c *Client) poolFor(req *Request) (*pool, error) {
	switch {
	case req.Login != nil:
		return req.Login.pool, nil
	case NamesLogin(req.Header["Authorization"]):
		return nil, errors.New("a login needs a client's connection")
	}
	return c.shared, nil
}

// singleConn is the one connection that stands for an HTTP/1 client's own.
type singleConn struct {
	ended   func()
	dialled atomic.Bool
}

// dialOnce refuses to replace the connection, as the origin would take the new one for a stranger's.
func (l *singleConn) dialOnce(dial func() (net.Conn, error)) (net.Conn, error) {
	if l.dialled.Load() {
		return nil, ErrLoggedOut
	}
	dialled, err := dial()
	if own, ok := dialled.(*conn); ok {
		l.dialled.Store(true)
		context.AfterFunc(own.open, l.ended)
	}
	return dialled, err
}
