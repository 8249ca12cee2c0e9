package origin

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/gather"
)

// dialTLS does not leave the handshake to net/http, since conn must see the plain text of HTTP/1.
func (c *Client) dialTLS(ctx context.Context, address string, w way) (net.Conn, error) {
	opened, err := c.open(ctx, address, w)
	if err != nil {
		return nil, err
	}
	below := &wire{Conn: opened}
	session, err := c.handshake(ctx, below, address, w.protocols())
	switch {
	case err != nil:
		return nil, err
	case session.ConnectionState().NegotiatedProtocol == "h2":
		below.frames = &gather.Writer{To: opened}
		return session, nil
	}
	return c.newConn(session, below), nil
}

func (w way) protocols() []string {
	if w.http1 {
		return []string{"http/1.1"}
	}
	return []string{"h2", "http/1.1"}
}

// handshake always verifies the server. It closes below if that fails.
func (c *Client) handshake(ctx context.Context, below net.Conn, address string, protocols []string) (*tls.Conn, error) {
	host, _, _ := net.SplitHostPort(address) // it has just been dialled
	session := tls.Client(below, &tls.Config{
		RootCAs: c.roots, ServerName: host, NextProtos: protocols, Renegotiation: tls.RenegotiateFreelyAsClient,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			c.askForCertificate.add(address)
			return &tls.Certificate{}, nil
		},
	})
	ctx, cancel := context.WithTimeout(ctx, min(dialTimeout, c.Timeout()))
	defer cancel()
	if err := session.HandshakeContext(ctx); err != nil {
		_ = below.Close()
		return nil, fmt.Errorf("in the TLS handshake: %w", err)
	}
	return session, nil
}

// NeedsCertificate reports whether host:port has lately refused this node for
// lack of a client certificate. Only a tunnel lets a client show its own.
func (c *Client) NeedsCertificate(address string) bool { return c.needCertificate.has(address) }

// refusedForCertificate reports whether an exchange ended as it did for lack
// of a client certificate, and remembers that. Many origins ask for one and do without.
func (c *Client) refusedForCertificate(ctx context.Context, x *exchange, raw *http.Response, err error) (refused bool) {
	switch {
	case x.out.URL.Scheme != "https" || !c.askForCertificate.has(x.address):
	case err == nil:
		refused = isCertificateErrorPage(raw)
	case ctx.Err() == nil && !x.answered.Load():
		refused = isCertificateAlert(err) || c.probeCertificate(ctx, x.address, x.way)
	}
	if refused && !c.needCertificate.has(x.address) {
		c.log.Warn("an origin needs a client certificate, so its connections are tunnelled and not cached for a while", "origin", x.address, "for", rememberFor)
	}
	if refused {
		c.needCertificate.add(x.address)
	}
	return refused
}

// certificateAlerts are what servers answer to an empty certificate: handshake_failure,
// bad_certificate, certificate_unknown, access_denied and certificate_required.
var certificateAlerts = []tls.AlertError{40, 42, 46, 49, 116}

func isCertificateAlert(err error) bool {
	// crypto/tls does not export the type of an alert that it received.
	remote, ok := errors.AsType[*net.OpError](err)
	return ok && remote.Op == "remote error" &&
		slices.ContainsFunc(certificateAlerts, func(alert tls.AlertError) bool { return alert.Error() == remote.Err.Error() })
}

// probeCertificate reports whether an origin hangs up on a connection that has
// sent nothing but an empty certificate. In TLS 1.3 the refusal comes after the
// handshake, where a request's failing write can hide the alert.
func (c *Client) probeCertificate(ctx context.Context, address string, w way) bool {
	const verdictWait = time.Second
	began := time.Now()
	below, err := c.open(ctx, address, w)
	if err != nil {
		return false
	}
	defer below.Close()
	session, err := c.handshake(ctx, below, address, w.protocols())
	if err == nil {
		_ = session.SetReadDeadline(time.Now().Add(verdictWait)) // a closed connection fails the read
		_, err = session.Read(make([]byte, 1))
	}
	hungUp := err != nil && ctx.Err() == nil && !errors.Is(err, os.ErrDeadlineExceeded) && !errors.Is(err, context.DeadlineExceeded)
	return hungUp && c.askForCertificate.since(address, began)
}

// isCertificateErrorPage knows nginx's refusal, which completes the handshake and answers with a page.
func isCertificateErrorPage(raw *http.Response) bool {
	const statusNoCertificate, maxPage = 496, 2 << 10
	if raw.StatusCode != http.StatusBadRequest || raw.ContentLength <= 0 || raw.ContentLength > maxPage {
		return raw.StatusCode == statusNoCertificate
	}
	page, _ := io.ReadAll(raw.Body) // the next read repeats a failure
	raw.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(page), raw.Body), raw.Body}
	return bytes.Contains(page, []byte("No required SSL certificate was sent"))
}
