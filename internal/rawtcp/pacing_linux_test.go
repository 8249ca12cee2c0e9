package rawtcp

import (
	"errors"
	"testing"

	"golang.org/x/sys/unix"
)

func TestConnectionsOfAnUnpacedListenerUseReno(t *testing.T) {
	_, far := pair(t, UnpaceLoopback)
	var name string
	var failure error
	err := Of(far).raw.Control(func(fd uintptr) {
		name, failure = unix.GetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION)
	})
	if err = errors.Join(err, failure); err != nil || name != "reno" {
		t.Errorf("the congestion control is %q, %v", name, err)
	}
}
