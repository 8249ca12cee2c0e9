package admin

import (
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
)

// guard protects what shows or changes people's browsing. Requests that the
// proxy would relay for another machine never get here: its dialler refuses them.
func (s *server) guard(next http.Handler) http.Handler {
	crossOrigin := http.NewCrossOriginProtection()
	machine, _ := os.Hostname() // without one, only the other names are known
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		client, _ := netip.ParseAddrPort(r.RemoteAddr) // an invalid one is not loopback
		writes := r.Method != http.MethodGet && r.Method != http.MethodHead
		authorised := s.Token != "" && subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+s.Token)) == 1
		switch {
		case !authorised && !unrebindable(r.Host, machine):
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

// unrebindable reports whether no web site can make a browser use this Host
// for its own pages, by pointing its name at this node.
func unrebindable(hostPort, machine string) bool {
	host := strings.ToLower((&url.URL{Host: hostPort}).Hostname())
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	return !strings.Contains(host, ".") || strings.HasSuffix(host, ".localhost") || strings.EqualFold(host, machine)
}
