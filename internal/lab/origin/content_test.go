package origin

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/iotest"
	"time"

	"pgregory.net/rapid"
)

func bodyOf(o Object) []byte {
	body, _ := io.ReadAll(o.Body())
	return body
}

func TestAnyPartMatchesTheWhole(t *testing.T) {
	o := Object{Name: "a", Size: 200}
	whole := bodyOf(o)
	rapid.Check(t, func(t *rapid.T) {
		from := rapid.IntRange(0, len(whole)).Draw(t, "from")
		part := make([]byte, rapid.IntRange(0, len(whole)-from).Draw(t, "length"))
		o.content().fill(part, int64(from))
		if !bytes.HasPrefix(whole[from:], part) {
			t.Fatal("the part differs")
		}
	})
}

func TestVerify(t *testing.T) {
	o := Object{Name: "a", Size: 100_003}
	good := bodyOf(o)
	flipped := slices.Clone(good)
	flipped[len(good)-1] ^= 1
	for _, c := range []struct {
		name string
		body []byte
		want error
	}{
		{"right", good, nil},
		{"last bit flipped", flipped, ErrWrong},
		{"short", good[:len(good)-1], ErrWrong},
		{"long", append(slices.Clone(good), 0), ErrWrong},
		{"empty", nil, ErrWrong},
		{"blocks swapped", slices.Concat(good[4096:8192], good[:4096], good[8192:]), ErrWrong},
		{"another name", bodyOf(Object{Name: "b", Size: o.Size}), ErrWrong},
		{"another max-age", bodyOf(Object{Name: "a", Size: o.Size, MaxAge: time.Second}), ErrWrong},
		{"start of a larger object", bodyOf(Object{Name: "a", Size: o.Size + 1})[:o.Size], ErrWrong},
	} {
		if err := o.Verify(iotest.DataErrReader(bytes.NewReader(c.body))); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, err, c.want)
		}
	}

	broken := io.MultiReader(bytes.NewReader(good[:10]), iotest.ErrReader(io.ErrUnexpectedEOF))
	if err := o.Verify(broken); !errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, ErrWrong) {
		t.Errorf("broken body: got %v", err)
	}
}

func BenchmarkContent(b *testing.B) {
	c, p := Object{Name: "a"}.content(), make([]byte, 32<<10)
	b.SetBytes(int64(len(p)))
	for b.Loop() {
		c.fill(p, 0)
	}
}
