package origin

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
)

// The failures are those of RFC 9209 §2.3.
func TestClassify(t *testing.T) {
	dial := func(err error) error { return &net.OpError{Op: "dial", Err: err} }
	for _, c := range []struct {
		err                 error
		connected, answered bool
		want                Failure
		disconnected        bool
	}{
		{dial(errDenied), false, false, FailureDenied, false},
		{dial(errLoop), false, false, FailureLoop, false},
		{dial(&net.DNSError{IsTimeout: true}), false, false, FailureDNS, true},
		{dial(syscall.ECONNREFUSED), false, false, FailureRefused, true},
		{dial(syscall.ENETUNREACH), false, false, FailureUnreachable, true},
		{dial(os.ErrDeadlineExceeded), true, false, FailureTimeout, true},
		{context.DeadlineExceeded, true, false, FailureSilent, true},
		{io.EOF, true, false, FailureClosed, true},
		{&tls.CertificateVerificationError{Err: errors.New("expired")}, false, false, FailureCertificate, false},
		{tls.RecordHeaderError{}, false, false, FailureTLS, false},
		{errors.New("malformed status line"), true, true, FailureProtocol, false},
	} {
		got := classify(fmt.Errorf("wrapped: %w", c.err), c.connected, c.answered)
		if got.Failure != c.want || Disconnected(got) != c.disconnected {
			t.Errorf("%v: got %s, disconnected %t; want %s", c.err, got.Failure, Disconnected(got), c.want)
		}
	}
	if Disconnected(nil) || Disconnected(context.Canceled) {
		t.Error("what is no failure of the origin counts as one")
	}
}
