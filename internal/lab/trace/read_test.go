package trace

import (
	"bytes"
	"compress/gzip"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const sample = `m1 790000000 1 "http://a.example/" 0 0.0
m2 790000001 2 "http://a.example/é" 30 0.1
m1 790000002 3 "http://a.example/" 100 0.2
m1 790000003 4 "http://a.example/" 60 0.0
`

func gzipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return b.String()
}

func utf16(text string, order unicode.Endianness, bom unicode.BOMPolicy) string {
	encoded, _ := unicode.UTF16(order, bom).NewEncoder().String(text)
	return encoded
}

func mustRead(t *testing.T, text string) *Trace {
	t.Helper()
	trace, err := Read(strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	return trace
}

func TestSummary(t *testing.T) {
	got := mustRead(t, sample+clfStart+`"POST /a HTTP/1.1" 200 1`+"\nnonsense\n").Summary()
	if math.Abs(got.EntropyBits-0.8113) > 1e-4 {
		t.Errorf("entropy %v, want that of 3:1", got.EntropyBits)
	}
	got.EntropyBits = 0
	want := Summary{Format: "bu+clf", Requests: 4, URLs: 2, Top: 3, Bytes: 330, UniqueBytes: 130, Skipped: 1, Ignored: 1}
	if got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestEveryWayOfSavingReadsTheSame(t *testing.T) {
	crlf := strings.ReplaceAll(sample, "\n", "\r\n")
	first, rest, _ := strings.Cut(sample, "\n")
	long := `m1 790000000 1 "` + strings.Repeat("x", 3*MaxLine) + `" 1 0.1`
	want := mustRead(t, sample)
	for _, c := range []struct {
		name, text string
		malformed  []int
	}{
		{"gzip", gzipped(sample), nil},
		{"joined gzips", gzipped(first+"\n") + gzipped(rest), nil},
		{"BOM", "\ufeff" + sample, nil},
		{"CRLF", crlf, nil},
		{"CR", strings.ReplaceAll(sample, "\n", "\r"), nil},
		{"no final newline", strings.TrimSpace(sample), nil},
		{"blank lines", "\n \n" + strings.ReplaceAll(sample, "\n", "\n\n"), nil},
		{"NULs from log rotation", strings.Repeat("\x00", 5000) + sample, nil},
		{"UTF-16LE", utf16(crlf, unicode.LittleEndian, unicode.UseBOM), nil},
		{"UTF-16BE without BOM", utf16(sample, unicode.BigEndian, unicode.IgnoreBOM), nil},
		{"gzipped UTF-16", gzipped(utf16(sample, unicode.LittleEndian, unicode.UseBOM)), nil},
		{"malformed first line", "\xff\xfe 12 0.1\n" + sample, []int{1}},
		{"numbers count blank lines", first + "\n\nbad\n" + rest + "worse", []int{3, 7}},
		{"very long lines", long + "\n" + sample + long, []int{1, 6}},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := mustRead(t, c.text)
			if !slices.Equal(got.Objects, want.Objects) || !slices.Equal(got.Requests, want.Requests) {
				t.Errorf("got %+v, want %+v", got, want)
			}
			var malformed []int
			for _, line := range got.Malformed {
				malformed = append(malformed, line.Number)
			}
			if !slices.Equal(malformed, c.malformed) || got.Skipped != len(c.malformed) {
				t.Errorf("skipped %d, lines %v; want lines %v", got.Skipped, malformed, c.malformed)
			}
		})
	}
}

func TestLongURLsStayDistinct(t *testing.T) {
	start := clfStart + `"GET /` + strings.Repeat("x", 200_000)
	if got := mustRead(t, start+"a\" 200 1\n"+start+"b\" 200 1\n"); len(got.Objects) != 2 {
		t.Errorf("got %d objects, want 2", len(got.Objects))
	}
}

func TestOnlyTheFirstMalformedLinesAreKept(t *testing.T) {
	got := mustRead(t, strings.Repeat("bad\n", 500)+sample)
	if got.Skipped != 500 || len(got.Malformed) != maxMalformed {
		t.Errorf("skipped %d and kept %d", got.Skipped, len(got.Malformed))
	}
}

func TestRefusals(t *testing.T) {
	zipped := gzipped(strings.Repeat(sample, 20_000))
	for _, c := range []struct{ name, text, want string }{
		{"empty", "", "Squid"},
		{"blank", "\n\r\n", "empty"},
		{"empty gzip", gzipped(""), "empty"},
		{"CSV", "url,size\n/a,1\n", "Common Log Format"},
		{"too much else first", strings.Repeat("x\n", patience+1) + sample, "known format"},
		{"gzip cut in its header", zipped[:5], "truncated"},
		{"gzip cut early", zipped[:40], "truncated"},
		{"gzip cut late", zipped[:len(zipped)-100], "truncated"},
		{"gzip with a bad checksum", zipped[:len(zipped)-8] + "12345678", "damaged"},
	} {
		if _, err := Read(strings.NewReader(c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.name, err, c.want)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, c := range replayableLines() {
		f.Add([]byte(c.line))
	}
	f.Add([]byte(gzipped(sample)))
	f.Add([]byte(utf16(sample, unicode.LittleEndian, unicode.UseBOM)))
	f.Fuzz(func(t *testing.T, data []byte) {
		trace, err := Read(bytes.NewReader(data))
		if err != nil {
			if !errors.Is(err, ErrFormat) && !strings.Contains(err.Error(), "gzip") {
				t.Fatalf("unexplained error: %v", err)
			}
			return
		}
		if len(trace.Requests)+trace.Ignored == 0 || len(trace.Malformed) > trace.Skipped {
			t.Fatalf("inconsistent: %+v", trace)
		}
		for i, count := range trace.Counts() {
			if size := trace.Objects[i].Size; count == 0 || size < 0 || size > MaxSize {
				t.Fatalf("object %d has %d requests and %d bytes", i, count, size)
			}
		}
	})
}
