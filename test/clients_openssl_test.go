//go:build clients

package test

import (
	"bufio"
	"crypto/x509"
	"encoding/pem"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
)

func TestClientOpenSSL(t *testing.T) {
	s := startSite(t, 2, "", http.NotFoundHandler())
	for _, n := range s.nodes {
		for address, identity := range map[string][]string{
			siteName + ":443":                 {"-verify_hostname", siteName},
			s.secure.Listener.Addr().String(): {"-verify_ip", "127.0.0.1"},
		} {
			m := newMachine(t)
			// The leaf is the one certificate in what s_client prints.
			leaf := saveFile(t, m.home, "leaf.crt", m.run("openssl", "s_client", "-proxy", strings.TrimPrefix(n.proxy, "http://"), "-connect", address))
			m.run("openssl", "verify", "-x509_strict", "-check_ss_sig", "-auth_level", "2", "-purpose", "sslserver", identity[0], identity[1], "-trusted", n.ca, leaf)
		}
	}
}

// Go's server cannot renegotiate. OpenSSL's does when it is typed an r, and sends any other line as it is.
func TestOriginThatRenegotiates(t *testing.T) {
	pair, m := siteCertificate(t), newMachine(t)
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	must(t, err)
	certificate := saveFile(t, m.home, "origin.crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}))
	server := m.command("openssl", "s_server", "-accept", "127.0.0.1:0", "-tls1_2", "-msg", "-cert", certificate,
		"-key", saveFile(t, m.home, "origin.key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	keys, err := server.StdinPipe()
	must(t, err)
	screen, err := server.StdoutPipe()
	must(t, err)
	must(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	lines := bufio.NewScanner(screen)
	await := func(pattern string) string {
		for lines.Scan() {
			if match := regexp.MustCompile(pattern).FindStringSubmatch(lines.Text()); match != nil {
				return match[len(match)-1]
			}
		}
		return ""
	}
	address := await(`^ACCEPT (.+)`)
	go func() {
		await(`^GET / `)
		_, _ = io.WriteString(keys, "r\n")
		await(`^>>> .*Finished`)
		_, _ = io.WriteString(keys, "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
	}()

	dir := t.TempDir()
	d := startDaemon(t, nil, "--intercept=127.0.0.1", "--origin-ca="+certificate, "--dir="+dir)
	n := siteNode{proxy: "http://" + d.Proxy, ca: saveFile(t, m.home, "node.crt", output(t, program(t, "pcached", "ca", "--dir", dir)))}
	if got := n.curl(t, "https://"+address); got != "ok" {
		t.Errorf("got %s", got)
	}
}
