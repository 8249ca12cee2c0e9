package bench

import (
	"context"
	"net"
	"slices"

	limits "golang.org/x/time/rate"
)

// uplinkBurst is what a limited listener may send at once: 5 ms at 100 Mbit/s.
const uplinkBurst = 64 * kib

// uplink is a listener whose connections share one rate of sending.
type uplink struct {
	net.Listener
	limiter *limits.Limiter
}

func limit(l net.Listener, bytesPerSecond int) net.Listener {
	return uplink{l, limits.NewLimiter(limits.Limit(bytesPerSecond), uplinkBurst)}
}

func (u uplink) Accept() (net.Conn, error) {
	conn, err := u.Listener.Accept()
	return limited{conn, u.limiter}, err
}

type limited struct {
	net.Conn
	limiter *limits.Limiter
}

func (l limited) Write(p []byte) (int, error) {
	for part := range slices.Chunk(p, uplinkBurst) {
		_ = l.limiter.WaitN(context.Background(), len(part)) // fails only beyond the burst
	}
	return l.Conn.Write(p)
}
