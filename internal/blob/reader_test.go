package blob

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
)

// eachLargeWrite begins a large body in each tier, with its size announced and not.
func eachLargeWrite(t *testing.T, test func(t *testing.T, s *Store, w *Writer, content []byte)) {
	for _, announced := range []int64{large, UnknownSize} {
		eachTier(t, 2<<20, func(t *testing.T, s *Store) {
			meta := newLabel("a", announced)
			w, err := create(s, meta, Primary)
			must(t, err)
			test(t, s, w, contentOf(meta, large))
		})
	}
}

func TestReadersFollowAWriter(t *testing.T) {
	eachLargeWrite(t, func(t *testing.T, s *Store, w *Writer, content []byte) {
		var readers sync.WaitGroup
		for fed := int64(0); fed < large; fed += 30_000 {
			r, err := w.blob.Open(t.Context())
			must(t, err)
			offset := fed * 7 % large
			readers.Go(func() {
				defer r.Close()
				r.MoveTo(offset)
				if got, err := drain(r); err != nil || !bytes.Equal(got, content[offset:]) {
					t.Errorf("from %d: %d bytes, %v", offset, len(got), err)
				}
			})
			must(t, feed(w, content[fed:min(fed+30_000, large)]))
		}
		must(t, w.Commit())
		readers.Wait()
		must(t, audit(s))
	})
}

func TestBytesHandedOutStayWhileTheWriterGoesOn(t *testing.T) {
	eachLargeWrite(t, func(t *testing.T, _ *Store, w *Writer, content []byte) {
		held := map[int64][]byte{}
		for fed := int64(0); fed < large; fed += 30_000 {
			must(t, feed(w, content[fed:min(fed+30_000, large)]))
			r, err := w.blob.Open(t.Context())
			must(t, err)
			defer r.Close()
			r.MoveTo(fed)
			held[fed], err = r.Next(blockSize)
			must(t, err)
		}
		must(t, commit(w))
		for offset, got := range held {
			if !bytes.HasPrefix(content[offset:], got) {
				t.Errorf("the %d bytes from %d have changed", len(got), offset)
			}
		}
	})
}

func TestABodyIsWholeWhereverItEnds(t *testing.T) {
	for _, blocks := range []int64{1, 4, 5, 7} {
		for _, more := range []int64{-bodyOffset - 1, -bodyOffset, -1, 0, 1, bodyOffset} {
			for _, memory := range []int64{1, 64 << 20} { // which spill within the first block, and after the fourth
				size := blocks*blockSize + more
				s := open(t, memory, 1<<30)
				var ids []ID
				for _, announced := range []int64{size, UnknownSize} {
					meta := newLabel(fmt.Sprint(announced), announced)
					w, err := create(s, meta, Primary)
					must(t, err)
					must(t, feed(w, contentOf(meta, size)))
					r, err := w.blob.Open(t.Context())
					must(t, err)
					if got, err := io.ReadAll(io.LimitReader(r, size-1)); err != nil || !bytes.Equal(got, contentOf(meta, size-1)) {
						t.Errorf("before its commit, a body of %d gave %d bytes and %v", size, len(got), err)
					}
					must(t, errors.Join(r.Close(), commit(w)))
					ids = append(ids, meta.ID)
				}
				s = reopen(t, s)
				for _, id := range ids {
					wantBody(t, get(s, id), size)
				}
			}
		}
	}
}

func TestReaderOutlivesItsBlob(t *testing.T) {
	eachTier(t, 2<<20, func(t *testing.T, s *Store) {
		o := put(t, s, "a", Primary, large)
		r, err := o.Open(t.Context())
		must(t, err)
		_, err = tryPut(s, newLabel("a", large), Primary, large)
		must(t, err)
		if got, err := drain(r); err != nil || !bytes.Equal(got, contentOf(labelOf(o), large)) {
			t.Errorf("%d bytes, %v", len(got), err)
		}
		if must(t, r.Close()); o.body.file != nil {
			t.Error("the file stays open")
		}
		must(t, audit(s))
		o.Drop()
		wantBody(t, get(s, o.ID), large)
	})
}

func TestBodyOfTheWrongLengthNeverCompletes(t *testing.T) {
	for _, sent := range []int64{large - 1, large + 1} {
		eachTier(t, 2<<20, func(t *testing.T, s *Store) {
			meta := newLabel("a", large)
			w, err := create(s, meta, Primary)
			must(t, err)
			o := w.blob
			r, err := o.Open(t.Context())
			must(t, err)
			defer r.Close()
			if err := feed(w, contentOf(meta, sent)); err != nil {
				w.Abort(err)
			} else if w.Commit() == nil {
				t.Errorf("%d bytes were taken for the whole", sent)
			}
			if got, err := drain(r); err == nil || len(got) >= large || o.Err() == nil {
				t.Errorf("%d bytes sent, %d read, %v", sent, len(got), err)
			}
			wantHeld(t, s, "", o)
		})
	}
}

func TestAbortIsNeverTheEndOfTheBody(t *testing.T) {
	for _, cause := range []error{nil, io.EOF, fmt.Errorf("wrapped: %w", io.EOF)} {
		w, err := create(open(t, 1<<20, 0), newLabel("a", UnknownSize), Primary)
		must(t, err)
		w.Abort(cause)
		if err := w.blob.Err(); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("after %v: %v", cause, err)
		}
	}
}

func TestWaitEndsWithItsContext(t *testing.T) {
	w, err := create(open(t, 1<<20, 0), newLabel("a", 10), Primary)
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := w.blob.Wait(ctx); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func TestEverythingAtOnce(t *testing.T) {
	eachTier(t, 1500_000, func(t *testing.T, s *Store) {
		var whole atomic.Uint64
		var workers sync.WaitGroup
		for worker := range uint64(8) {
			workers.Go(func() {
				random := rand.New(rand.NewPCG(worker, 0))
				for range 250 {
					size := []int64{100, 10_000, 100_000, large}[random.IntN(4)]
					meta := newLabel(fmt.Sprint(random.IntN(12)), []int64{size, UnknownSize}[random.IntN(2)])
					meta.Name = fmt.Sprint(size)
					switch o, action := get(s, meta.ID), random.IntN(10); {
					case o == nil || action == 0:
						_, _ = tryPut(s, meta, Retention(random.IntN(4)), size)
					case action == 1:
						o.Erase()()
					case action == 2:
						o.SetRetention(Retention(random.IntN(4)))
						s.Each(func(Held) {})
					case action <= 4:
						_, _ = s.Relabel(o, o.ID, labelOf(o), Spare)
					default:
						o.Touch()
						got, err := readAll(o)
						if !bytes.Equal(got, contentOf(labelOf(o), int64(len(got)))) || errors.Is(err, ErrDamaged) || err == nil && fmt.Sprint(len(got)) != labelOf(o).Name {
							t.Errorf("%d bytes, wrong or damaged: %v", len(got), err)
						} else if err == nil {
							whole.Add(1)
						}
					}
				}
			})
		}
		workers.Wait()
		if must(t, audit(s)); whole.Load() == 0 {
			t.Error("nothing was read")
		}
	})
}
