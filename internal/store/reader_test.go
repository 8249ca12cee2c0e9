package store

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
			meta := newMeta("a", 1, announced)
			w, err := s.Begin(meta, Home)
			must(t, err)
			test(t, s, w, contentOf(meta, large))
		})
	}
}

func TestReadersFollowAWriter(t *testing.T) {
	eachLargeWrite(t, func(t *testing.T, s *Store, w *Writer, content []byte) {
		var readers sync.WaitGroup
		for fed := int64(0); fed < large; fed += 30_000 {
			r, err := w.object.Open(t.Context())
			must(t, err)
			offset := fed * 7 % large
			readers.Go(func() {
				defer r.Close()
				r.Select(offset, 0)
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
			r, err := w.object.Open(t.Context())
			must(t, err)
			defer r.Close()
			r.Select(fed, 0)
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
					meta := newMeta(fmt.Sprint(announced), 1, announced)
					w, err := s.Begin(meta, Home)
					must(t, err)
					must(t, feed(w, contentOf(meta, size)))
					r, err := w.object.Open(t.Context())
					must(t, err)
					if got, err := io.ReadAll(io.LimitReader(r, size-1)); err != nil || !bytes.Equal(got, contentOf(meta, size-1)) {
						t.Errorf("before its commit, a body of %d gave %d bytes and %v", size, len(got), err)
					}
					must(t, errors.Join(r.Close(), commit(w)))
					ids = append(ids, meta.ID)
				}
				s = reopen(t, s)
				for _, id := range ids {
					wantBody(t, s.Get(id), size)
				}
			}
		}
	}
}

func TestReaderOutlivesItsObject(t *testing.T) {
	eachTier(t, 2<<20, func(t *testing.T, s *Store) {
		o := put(t, s, "a", Home, large)
		r, err := o.Open(t.Context())
		must(t, err)
		_, err = tryPut(s, newMeta("a", 2, large), Home, large)
		must(t, err)
		must(t, audit(s))
		if got, err := drain(r); err != nil || !bytes.Equal(got, contentOf(o.Meta, large)) {
			t.Errorf("%d bytes, %v", len(got), err)
		}
		if must(t, r.Close()); o.body.file != nil {
			t.Error("the file stays open")
		}
		s.Drop(o)
		wantBody(t, s.Get(o.ID), large)
	})
}

func TestBodyOfTheWrongLengthNeverCompletes(t *testing.T) {
	for _, sent := range []int64{large - 1, large + 1} {
		eachTier(t, 2<<20, func(t *testing.T, s *Store) {
			meta := newMeta("a", 1, large)
			o, r, err := s.Fill(t.Context(), meta, Home, newSource(contentOf(meta, sent), nil), nil)
			must(t, err)
			defer r.Close()
			if got, err := drain(r); err == nil || len(got) >= large || o.Err() == nil {
				t.Errorf("%d bytes sent, %d read, %v", sent, len(got), err)
			}
			wantHeld(t, s, "", o)
		})
	}
}

func TestAbortIsNeverTheEndOfTheBody(t *testing.T) {
	for _, cause := range []error{nil, io.EOF, fmt.Errorf("wrapped: %w", io.EOF)} {
		w, err := open(t, 1<<20, 0).Begin(newMeta("a", 1, UnknownSize), Home)
		must(t, err)
		w.Abort(cause)
		if err := w.object.Err(); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("after %v: %v", cause, err)
		}
	}
}

func TestWaitEndsWithItsContext(t *testing.T) {
	w, err := open(t, 1<<20, 0).Begin(newMeta("a", 1, 10), Home)
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := w.object.Wait(ctx); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func TestEverythingAtOnce(t *testing.T) {
	eachTier(t, 1500_000, func(t *testing.T, s *Store) {
		var clock, whole atomic.Uint64
		var workers sync.WaitGroup
		for worker := range uint64(8) {
			workers.Go(func() {
				random := rand.New(rand.NewPCG(worker, 0))
				for range 250 {
					size := []int64{100, 10_000, 100_000, large}[random.IntN(4)]
					meta := newMeta(fmt.Sprint(random.IntN(12)), clock.Add(1), []int64{size, UnknownSize}[random.IntN(2)])
					meta.Epoch = s.Epoch(meta.ID.Key)
					meta.Header.Set("Size", fmt.Sprint(size))
					switch o, action := s.Get(meta.ID), random.IntN(10); {
					case o == nil || action == 0:
						_, _ = tryPut(s, meta, Role(random.IntN(int(roleCount))), size)
					case action == 1:
						s.Purge(Purge{o.ID.Key, meta.Version})
					case action == 2:
						s.SetRole(o.ID, func(role Role) Role { return (role + 1) % roleCount })
						s.Usage()
					case action <= 4:
						fresh := *o.Meta
						fresh.Version = meta.Version
						_, _ = s.Freshen(o, &fresh, Local)
					default:
						s.Touch(o)
						got, err := readAll(o)
						if !bytes.Equal(got, contentOf(o.Meta, int64(len(got)))) || errors.Is(err, ErrDamaged) || err == nil && fmt.Sprint(len(got)) != o.Header.Get("Size") {
							t.Errorf("%s: %d bytes, wrong or damaged: %v", o.URL, len(got), err)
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
