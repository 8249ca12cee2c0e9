package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/lab/origin"
	"github.com/pcache/pcache/internal/lab/replay"
)

// bareStream sends an object from memory between two overlays in this process.
func bareStream(size int64) trial {
	return func(_ context.Context, s *stage, _ string) (measure, error) {
		object := origin.Object{Name: "bare", Size: size}
		body := make([]byte, size)
		_, _ = object.Body().ReadAt(body, 0) // made up, so it cannot fail
		secret := dht.NewSecret()
		sender, err := s.overlay(dht.Config{Secrets: []dht.Secret{secret}, Listen: anyPort, Handler: func(stream dht.Stream) {
			_, _ = stream.Write(body) // the receiver notices a failure
			_ = stream.Close()
		}})
		if err != nil {
			return nil, err
		}
		receiver, err := s.overlay(dht.Config{Secrets: []dht.Secret{secret}, Listen: anyPort, Join: []string{sender.Addr()}})
		if err != nil {
			return nil, err
		}
		l := link{receiver, sender.Self(), size}
		return func(ctx context.Context) (sample, error) {
			// Only the warm-up compares bytes, since that is the client's work and
			// here would be charged to the stream.
			if _, err := l.run(ctx, warmUp, object.Verify); err != nil {
				return sample{}, err
			}
			return meter(ownUsage).sample(func() (tally, error) { return l.run(ctx, s.Duration, l.drain) })
		}, nil
	}
}

func (s *stage) overlay(cfg dht.Config) (*dht.Overlay, error) {
	o, err := dht.New(cfg)
	if err != nil {
		return nil, err
	}
	s.onClose(o.Close)
	o.Start()
	return o, nil
}

// link is a receiver, and a sender that answers every stream with size bytes.
type link struct {
	receiver *dht.Overlay
	sender   dht.Contact
	size     int64
}

// run reads one stream after another for d.
func (l link) run(ctx context.Context, d time.Duration, read func(io.Reader) error) (t tally, _ error) {
	ctx, cancel := context.WithTimeout(ctx, d+patience)
	defer cancel()
	var latencies replay.Histogram
	for began := time.Now(); t.elapsed < d; t.elapsed = time.Since(began) {
		opened := time.Now()
		stream, err := l.receiver.Open(ctx, l.sender)
		if err != nil {
			return t, err
		}
		if err := errors.Join(stream.SetReadDeadline(opened.Add(patience)), read(stream), stream.Close(), ctx.Err()); err != nil {
			return t, err
		}
		latencies.Add(time.Since(opened))
		t.requests, t.bytes = t.requests+1, t.bytes+l.size
	}
	t.latency = latencies.Summary()
	return t, nil
}

func (l link) drain(stream io.Reader) error {
	// The wrapper hides Discard's ReadFrom, which reads in small pieces.
	n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, stream, make([]byte, readSize))
	if err == nil && n != l.size {
		return fmt.Errorf("%w: %d bytes instead of %d", origin.ErrWrong, n, l.size)
	}
	return err
}
