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
		client, _ := netip.ParseAddrPort(r.RemoteAddr) // an invalid address is not loopback
		writes := r.Method != http.MethodGet && r.Method != http.MethodHead
		authorised := s.Token != "" && subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+s.Token)) == 1
		switch {
		case !authorised && !proxy.SafeFromRebinding(r.Host):
			refuse(w, http.StatusForbidden, "use an IP address, localhost or this machine's name as the host")
		case crossOrigin.Check(r) != nil:
			refuse(w, http.StatusForbidden, "another web page may not change this node")
		case writes && !authorised && !client.Addr().Unmap().IsLoopback():
			w.Header().Set("WWW-Authenticate", "Bearer")
			refuse(w, http.StatusUnauthorized, "from another machine this needs the node's --admin-token")
		default:
			next.ServeHTTP(w, r)
		}
	})
}
