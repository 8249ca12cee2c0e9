package admin

import (
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
)

// guard protects the routes that show what people browse or that purge. It can
// trust a loopback client, because the proxy refuses to relay another machine's
// requests to this port.
func (s *server) guard(next http.Handler) http.Handler {
	crossOrigin := http.NewCrossOriginProtection()
	machine, _ := os.Hostname() // on an error, the machine's own name is not accepted
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		client, _ := netip.ParseAddrPort(r.RemoteAddr) // an invalid address is not loopback
		writes := r.Method != http.MethodGet && r.Method != http.MethodHead
		authorised := s.Token != "" && subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+s.Token)) == 1
		switch {
		case !authorised && !safeFromRebinding(r.Host, machine):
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

// safeFromRebinding reports whether a Host is safe from DNS rebinding, in which
// a web site points its own name at this node so that its pages can call it.
func safeFromRebinding(hostPort, machine string) bool {
	host := strings.ToLower((&url.URL{Host: hostPort}).Hostname())
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	return !strings.Contains(host, ".") || strings.HasSuffix(host, ".localhost") || strings.EqualFold(host, machine)
}
