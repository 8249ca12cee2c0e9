package blob

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"
)

func TestReadersGetABodyThatOutgrowsTheStore(t *testing.T) {
	const size, maxWait = 3<<20 - 5, 30 * time.Second
	broke := errors.New("broke off")
	for name, c := range map[string]struct {
		// rest is how long the second reader rests after each block.
		rest       time.Duration
		repeatable bool
		end        error
		want       error
		firstBy    time.Duration
	}{
		"both are quick":          {end: io.EOF},
		"the source fails":        {end: broke, want: broke},
		"one is slow":             {rest: 20 * time.Second, end: io.EOF, firstBy: time.Hour},
		"one stops":               {rest: time.Hour, end: io.EOF, want: ErrNoRoom, firstBy: maxWait + time.Second},
		"a slow one can ask anew": {rest: time.Second, repeatable: true, end: io.EOF, want: ErrNoRoom, firstBy: 3 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s, meta, start := open(t, 1<<20, 0), newLabel("a", UnknownSize), time.Now()
				content := contentOf(meta, size)
				w, err := create(s, meta, Primary)
				must(t, err)
				var readers sync.WaitGroup
				for _, second := range []bool{false, true} {
					r, err := w.blob.Open(t.Context())
					must(t, err)
					readers.Go(func() {
						defer r.Close()
						var got []byte
						next, err := r.Next(size)
						for ; err == nil; next, err = r.Next(size) {
							if got = append(got, next...); second {
								time.Sleep(c.rest)
							}
						}
						want := c.end
						if second && c.want != nil {
							want = c.want
						}
						if !errors.Is(err, want) || !bytes.HasPrefix(content, got) || errors.Is(err, c.end) && len(got) != size || !second && time.Since(start) > c.firstBy {
							t.Errorf("second: %t: %d bytes and %v after %s", second, len(got), err, time.Since(start))
						}
					})
				}
				src := io.NopCloser(io.MultiReader(bytes.NewReader(content), iotest.ErrReader(c.end)))
				if _, err := w.ReadFrom(src); !errors.Is(err, ErrNoRoom) {
					t.Fatal(err)
				}
				w.Relay(src, Pace{MaxWait: maxWait, Repeatable: c.repeatable})
				readers.Wait()
				wantHeld(t, s, "", w.blob)
			})
		})
	}
}
