package admin

import (
	"crypto/subtle"
	"net/http"
	"net/netip"

	"github.com/pcache/pcache/internal/proxy"
)

// guard protects the routes that show what people browse or that purge. It can
// trust a loopback client, because the proxy refuses to relay another machine's
// requests to this port.
func (s *server) guard(next http.Handler) http.Handler {
	crossOrigin := http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case !s.hasToken(r) && !proxy.SafeFromRebinding(r.Host):
			refuse(w, http.StatusForbidden, "use an IP address, localhost or this machine's name as the host")
		case crossOrigin.Check(r) != nil:
			refuse(w, http.StatusForbidden, "another web page may not change this node")
		case r.Method != http.MethodGet && r.Method != http.MethodHead:
			s.restricted(next.ServeHTTP)(w, r)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// restricted keeps a route from other machines that lack the token.
func (s *server) restricted(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if callerOf(r).IsLoopback() || s.hasToken(r) {
			next(w, r)
			return
		}
		w.Header().Set("WWW-Authenticate", "Bearer")
		refuse(w, http.StatusUnauthorized, "from another machine this needs the node's --admin-token")
	}
}

func (s *server) hasToken(r *http.Request) bool {
	token := s.Settings().Token
	return token != "" && subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+token)) == 1
}

func callerOf(r *http.Request) netip.Addr {
	caller, _ := netip.ParseAddrPort(r.RemoteAddr) // an invalid address is not loopback
	return caller.Addr().Unmap().WithZone("")
}
