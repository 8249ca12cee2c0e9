package store

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"testing/synctest"
	"time"
)

func TestFillHandsOverWhatDoesNotFit(t *testing.T) {
	for _, failure := range []error{nil, errors.New("broke off")} {
		for _, offset := range []int64{0, 2 << 20} {
			eachTier(t, 1<<20, func(t *testing.T, s *Store) {
				meta := newMeta("a", 1, UnknownSize)
				content := contentOf(meta, 3<<20-5)
				src := newSource(content, failure)
				o, r, err := s.Fill(t.Context(), meta, Home, src, nil)
				must(t, err)
				r.Select(offset, 0)
				if got, err := drain(r); !errors.Is(err, failure) || !bytes.Equal(got, content[offset:]) {
					t.Errorf("from %d: %d bytes and %v, want %v", offset, len(got), err, failure)
				}
				if err := o.Wait(t.Context()); !errors.Is(err, ErrNoRoom) {
					t.Errorf("other readers get %v", err)
				}
				must(t, r.Close())
				<-src.closed
				wantHeld(t, s, "", o)
			})
		}
	}
}

func TestKeepClosesWhatDoesNotFit(t *testing.T) {
	eachTier(t, 1<<20, func(t *testing.T, s *Store) {
		src := newSource(noise(), nil)
		o, err := s.Keep(newMeta("a", 1, UnknownSize), Home, src)
		must(t, err)
		if err := o.Wait(t.Context()); !errors.Is(err, ErrNoRoom) {
			t.Error(err)
		}
		<-src.closed
		wantHeld(t, s, "", o)
	})
}

// trickle sends a byte a second.
type trickle struct{}

func (trickle) Read(p []byte) (int, error) {
	time.Sleep(time.Second)
	return copy(p, "x"), nil
}

func TestUnreadDownloadIsAbandoned(t *testing.T) {
	const size = 200
	for name, c := range map[string]struct {
		leave  func(*Object, *Reader)
		wanted func(*Object) bool
		lasts  time.Duration
		want   error
	}{
		"reader stays":      {leave: func(*Object, *Reader) {}, lasts: size * time.Second},
		"reader leaves":     {leave: func(_ *Object, r *Reader) { _ = r.Close() }, lasts: abandonAfter, want: ErrAbandoned},
		"background reader": {leave: func(_ *Object, r *Reader) { r.Background() }, lasts: abandonAfter, want: ErrAbandoned},
		"wanted elsewhere":  {leave: func(_ *Object, r *Reader) { _ = r.Close() }, wanted: func(*Object) bool { return true }, lasts: size * time.Second},
		"another comes in time": {lasts: size * time.Second, leave: func(o *Object, r *Reader) {
			_ = r.Close()
			time.Sleep(abandonAfter - time.Second)
			_, _ = o.Open(r.ctx)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s, start := open(t, 1<<20, 0), time.Now()
				o, r, err := s.Fill(t.Context(), newMeta("a", 1, size), Home, awaited{io.NopCloser(io.LimitReader(trickle{}, size))}, c.wanted)
				must(t, err)
				c.leave(o, r)
				err = o.Wait(t.Context())
				if took := time.Since(start); !errors.Is(err, c.want) || took < c.lasts || took > c.lasts+time.Second || holds(s, o.ID) != (err == nil) {
					t.Errorf("%v after %v, want %v after %v", err, took, c.want, c.lasts)
				}
				must(t, audit(s))
			})
		})
	}
}

type awaited struct{ io.ReadCloser }

func (awaited) Arrived() bool { return false }
