package origin

import (
	"context"
	"errors"
	"net"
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

	mu    sync.Mutex
	pools map[string]*pool
}

// Any reports whether the client has logged in anywhere.
func (l *Logins) Any() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.pools) > 0
}

// Close ends the logins, once the client's connection carries no more requests.
func (l *Logins) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, own := range l.pools {
		own.closeIdle()
	}
}

// LoggedIn reports whether the request logs a connection in, or follows one that did.
// The origin then knows the client, whatever fields the request has.
func (r *Request) LoggedIn() bool {
	if NamesLogin(r.Header["Authorization"]) {
		return true
	}
	if r.Logins == nil {
		return false
	}
	r.Logins.mu.Lock()
	defer r.Logins.mu.Unlock()
	return len(r.Logins.pools) > 0 && r.Logins.pools[originOf(r.URL)] != nil
}

// originOf returns the scheme, host and port of a URL that has been checked.
func originOf(url string) string {
	canonical, _ := httpcache.CanonicalURL(url)
	scheme, authority, _ := httpcache.SplitURL(canonical)
	return scheme + "://" + authority
}

// poolFor returns the connections that a request may use.
func (c *Client) poolFor(req *Request) (*pool, error) {
	l := req.Logins
	switch {
	case !req.LoggedIn():
		return c.shared, nil
	case l == nil:
		return nil, errors.New("a login needs a client's connection")
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	origin := originOf(req.URL)
	if l.pools[origin] == nil {
		if l.pools == nil {
			l.pools = map[string]*pool{}
		}
		l.pools[origin] = &pool{client: c}
		if !l.Multiplexed {
			l.pools[origin].login = &login{ended: l.Ended}
		}
		if len(l.pools) >= maxLogins {
			l.Ended()
		}
	}
	return l.pools[origin], nil
}

// login is the one connection that stands for an HTTP/1 client's own.
type login struct {
	ended   func()
	dialled atomic.Bool
}

// dialOnce refuses to replace the connection, as the origin would take the new one for a stranger's.
func (l *login) dialOnce(dial func() (net.Conn, error)) (net.Conn, error) {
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
