package origin

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"syscall"

	"github.com/pcache/pcache/internal/openfiles"
)

// Failure names what went wrong with an origin. The values are the error
// types of Proxy-Status (RFC 9209 §2.3).
type Failure string

// The ways in which an exchange with an origin fails.
const (
	FailureDNS               Failure = "dns_error"
	FailureRefused           Failure = "connection_refused"
	FailureUnreachable       Failure = "destination_ip_unroutable"
	FailureTimeout           Failure = "connection_timeout"
	FailureSilent            Failure = "http_response_timeout"
	FailureClosed            Failure = "connection_terminated"
	FailureCertificate       Failure = "tls_certificate_error"
	FailureTLS               Failure = "tls_protocol_error"
	FailureClientCertificate Failure = "tls_alert_received"
	FailureOpenFiles         Failure = "connection_limit_reached"
	FailureProtocol          Failure = "http_protocol_error"
	FailureUpstream          Failure = "destination_unavailable"
	FailureDenied            Failure = "destination_ip_prohibited"
	FailureLoop              Failure = "proxy_loop_detected"
)

var (
	errDenied = errors.New("the address is open only to this machine's own clients")
	errLoop   = errors.New("the address is this proxy's own")

	errClientCertificate = errors.New("it refuses a client that shows no certificate")

	// ErrNoClosureAlert ends a body that has no stated length, and whose TLS
	// connection just closed. It may be whole or cut short (RFC 9112 §9.8).
	ErrNoClosureAlert = errors.New("the origin closed the connection without TLS's closure alert")
	// ErrLoggedOut says that the connection on which the client logged in is gone.
	ErrLoggedOut = errors.New("the connection that carried the login has closed")
	// ErrBroken marks a body that the origin itself did not finish.
	ErrBroken = errors.New("the origin broke off the body")
)

// Error is a failure to get a response or a connection from an origin.
type Error struct {
	Failure Failure
	Err     error
	// MustRevalidate says that a stored response was there, but forbids its use when stale.
	MustRevalidate bool
}

func (e *Error) Error() string { return e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// Disconnected reports whether the origin could not be reached, as opposed
// to being refused by this node or answering badly.
func Disconnected(err error) bool {
	if e, ok := errors.AsType[*Error](err); ok {
		switch e.Failure {
		case FailureDNS, FailureRefused, FailureUnreachable, FailureTimeout, FailureSilent, FailureClosed, FailureUpstream:
			return true
		}
	}
	return false
}

// classify names an error. connected and answered tell how far the exchange came.
func classify(err error, connected, answered bool) *Error {
	_, dns := errors.AsType[*net.DNSError](err)
	_, certificate := errors.AsType[*tls.CertificateVerificationError](err)
	netErr, isNetErr := errors.AsType[net.Error](err)
	timeout := isNetErr && netErr.Timeout() || errors.Is(err, context.DeadlineExceeded)
	opErr, isOpErr := errors.AsType[*net.OpError](err)
	dialling := isOpErr && opErr.Op == "dial"

	failure := FailureTLS // dialled, yet never connected
	switch {
	case errors.Is(err, errDenied):
		failure = FailureDenied
	case errors.Is(err, errLoop):
		failure = FailureLoop
	case openfiles.Exhausted(err):
		failure = FailureOpenFiles
	case errors.Is(err, errClientCertificate):
		failure = FailureClientCertificate
	case errors.Is(err, errUpstream):
		failure = FailureUpstream
	case dns:
		failure = FailureDNS
	case errors.Is(err, syscall.ECONNREFUSED):
		failure = FailureRefused
	case timeout && connected && !dialling:
		failure = FailureSilent
	case timeout:
		failure = FailureTimeout
	case dialling:
		failure = FailureUnreachable
	case certificate:
		failure = FailureCertificate
	case answered:
		failure = FailureProtocol
	case connected:
		failure = FailureClosed
	}
	return &Error{Failure: failure, Err: err}
}
