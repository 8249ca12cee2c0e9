package httpcache

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"
)

func TestRanges(t *testing.T) {
	const whole, unsatisfiable = "whole", "[]"
	stored := received(200, `Etag: "a"|Last-Modified: `+dateEarlier)
	for _, c := range []struct{ rule, request, want string }{
		{"9110 §14.1.2", "Range: bytes=0-9", "[{0 10}]"},
		{"9110 §14.1.2", "Range: BYTES=990-", "[{990 10}]"},
		{"9110 §14.1.2", "Range: bytes=-2000", "[{0 1000}]"},
		{"9110 §14.1.2", "Range: bytes=999-99999999999999999999", "[{999 1}]"},
		{"9110 §14.1.2", "Range: bytes=0-0, 5000-, -1", "[{0 1} {999 1}]"},
		{"9110 §14.1.1", "Range: bytes=1000-", unsatisfiable},
		{"9110 §14.1.1", "Range: bytes=-0", unsatisfiable},
		{"9110 §14.2", "Range: bytes=9-0", whole},
		{"9110 §14.2", "Range: bytes=", whole},
		{"9110 §14.2", "Range: lines=0-9", whole},
		{"9110 §17.15", "Range: bytes=0-,0-", whole},
		{"9110 §17.15", "Range: bytes=" + strings.Repeat("0-0,", maxRanges+1), whole},
		{"9110 §13.1.5", `Range: bytes=0-9|If-Range: "a"`, "[{0 10}]"},
		{"9110 §13.1.5", `Range: bytes=0-9|If-Range: W/"a"`, whole},
		{"9110 §13.1.5", "Range: bytes=0-9|If-Range: " + dateEarlier, "[{0 10}]"},
		{"9110 §13.1.5", "Range: bytes=0-9|If-Range: " + dateNow, whole},
	} {
		got := whole
		if spans, ranged := stored.Ranges(fields(c.request), 1000); ranged {
			got = fmt.Sprint(spans)
		}
		if got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
	if _, ranged := received(200, "Last-Modified: "+dateNow).Ranges(fields("Range: bytes=0-9|If-Range: "+dateNow), 1000); ranged {
		t.Error("9110 §8.8.2.2: a date of the same second passed for a strong validator")
	}
	if _, ranged := received(404, "").Ranges(fields("Range: bytes=0-9"), 1000); ranged {
		t.Error("9110 §14.2: a 404 was cut")
	}
	if !CoversAll(fields("Content-Range: bytes 0-9/10"), 10) || CoversAll(fields("Content-Range: bytes 0-9/11"), 10) {
		t.Error("9110 §14.4: a part and the whole are confused")
	}
}

func TestARangeIsTheBytesThatItNames(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		first, size := random.Int64N(20), 1+random.Int64N(20)
		last := first + random.Int64N(20)
		var want []Range
		for i := first; i <= last && i < size; i++ {
			want = []Range{{first, i - first + 1}}
		}
		got, _ := received(200, "").Ranges(fields(fmt.Sprintf("Range: bytes=%d-%d", first, last)), size)
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Fatalf("%d-%d of %d: got %v, want %v", first, last, size, got, want)
		}
	}
}

func FuzzRanges(f *testing.F) {
	f.Add("bytes=0-9,-5, 20-", int64(100))
	f.Add("bytes=9223372036854775806-9223372036854775808", int64(1<<63-1))
	stored := received(200, "")
	f.Fuzz(func(t *testing.T, value string, size int64) {
		spans, _ := stored.Ranges(http.Header{"Range": {value}}, size)
		left := size
		for _, s := range spans {
			if s.Start < 0 || s.Length <= 0 || s.Length > size-s.Start || s.Length > left || len(spans) > maxRanges {
				t.Fatalf("%v of %d bytes", spans, size)
			}
			left -= s.Length
		}
	})
}
