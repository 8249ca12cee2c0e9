package rawhead

import (
	"bufio"
	"bytes"
	"io"
	"net/http"
	"slices"
	"testing"
	"testing/iotest"
)

// bodies reads requests with net/http until one fails. Through Requests, if there is one.
func bodies(t *testing.T, from io.Reader, through *Requests) (all []string) {
	in := bufio.NewReader(from)
	for {
		for through != nil {
			if in.Buffered() > 0 {
				t.Fatal("net/http was given bytes beyond its request")
			}
			if head, err := through.Next(); head != nil {
				break
			} else if err != nil || through.Fill(make([]byte, 64)) != nil {
				return all
			}
		}
		req, err := http.ReadRequest(in)
		if err != nil {
			return all
		}
		if through != nil && req.Body != http.NoBody {
			through.Body(req.ContentLength)
		}
		body, err := io.ReadAll(req.Body)
		if err != nil {
			return all
		}
		all = append(all, string(body))
	}
}

// Wherever net/http alone finds a request, it finds the same through Requests, however the bytes arrive.
func FuzzRequests(f *testing.F) {
	f.Add([]byte("POST http://a/%41 HTTP/1.1\r\nContent-Length: 4\r\n\r\n\r\n\r\nGET / HTTP/1.0\n\n"))
	f.Add([]byte("PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n02;a=b\r\n\n\n\r\n0\r\nA: 1\r\n\r\nGET / HTTP/1.1\r\n\r\n"))
	f.Fuzz(func(t *testing.T, wire []byte) {
		want := bodies(t, bytes.NewReader(wire), nil)
		for _, from := range []io.Reader{bytes.NewReader(wire), iotest.OneByteReader(bytes.NewReader(wire))} {
			through := &Requests{From: from, MaxLine: len(wire), MaxHead: len(wire)}
			got := bodies(t, through, through)
			// net/http lets a bare line feed end a trailer only if it can see into the next request.
			bare := bytes.Count(wire, []byte("\n")) > bytes.Count(wire, []byte("\r\n"))
			if both := min(len(got), len(want)); both < len(want) && !bare || !slices.Equal(got[:both], want[:both]) {
				t.Fatalf("got %q, want %q", got, want)
			}
		}
	})
}
