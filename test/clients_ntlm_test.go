//go:build clients

package test

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

// ntlmSite logs a connection in by the three messages of [MS-NLMP] §2.2.1, and checks no password. As
// IIS does, it forgets a handshake that moves to another connection, and asks no more on one that is logged in.
type ntlmSite struct {
	mu sync.Mutex
	// These are by the connection's far end.
	challenged map[string]bool
	users      map[string]string
}

func (s *ntlmSite) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	const negotiate, authenticate, userField = 1, 3, 36
	s.mu.Lock()
	defer s.mu.Unlock()
	message, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(r.Header.Get("Authorization"), "NTLM "))
	challenge := "NTLM"
	switch {
	case len(message) < 12:
	case message[8] == negotiate:
		delete(s.users, r.RemoteAddr)
		s.challenged[r.RemoteAddr] = true
		// No target name, the flags for OEM text and NTLM, and the nonce.
		challenge += " " + base64.StdEncoding.EncodeToString([]byte("NTLMSSP\x00\x02\x00\x00\x00"+"\x00\x00\x00\x00\x20\x00\x00\x00"+"\x02\x02\x00\x00"+"12345678"))
	case message[8] == authenticate && s.challenged[r.RemoteAddr]:
		length, offset := binary.LittleEndian.Uint16(message[userField:]), binary.LittleEndian.Uint32(message[userField+4:])
		s.users[r.RemoteAddr] = string(bytes.ReplaceAll(message[offset:][:length], []byte{0}, nil))
	}
	if user := s.users[r.RemoteAddr]; user != "" {
		nodetest.AddFields(w.Header(), "Cache-Control: public, max-age=600", "Persistent-Auth: true")
		_, _ = fmt.Fprint(w, user)
		return
	}
	w.Header().Set("WWW-Authenticate", challenge)
	w.WriteHeader(http.StatusUnauthorized)
}

func TestClientCurlWithNTLM(t *testing.T) {
	const pages, rounds = 20, 3
	s := startSite(t, 2, "", &ntlmSite{challenged: map[string]bool{}, users: map[string]string{}})
	for _, base := range []string{s.plain.URL, s.secure.URL} {
		var clients sync.WaitGroup
		for _, n := range s.nodes {
			for want, login := range map[string][]string{"ann 200\n": {"--ntlm", "-u", "ann:x"}, "bob 200\n": {"--ntlm", "-u", "bob:y"}, " 401\n": nil} {
				clients.Go(func() {
					for range rounds {
						got := n.curl(t, append(login, "--write-out", ` %{http_code}\n`, fmt.Sprintf("%s/page[1-%d]", base, pages))...)
						if got != strings.Repeat(want, pages) {
							t.Errorf("%s through %s: got %q, want only %q", base, n.proxy, got, want)
						}
					}
				})
			}
		}
		clients.Wait()
	}
}
