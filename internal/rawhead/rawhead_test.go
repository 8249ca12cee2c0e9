package rawhead

import (
	"bytes"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func record(wire []byte, readSize int) *Head {
	var tap Tap
	tap.Saw([]byte("before"))
	head := tap.Record()
	for read := range slices.Chunk(wire, readSize) {
		tap.Saw(read)
	}
	return head
}

// parsed is what net/http makes of a head with Pragma and a closing Connection.
func parsed() http.Header { return http.Header{"Pragma": {"no-cache"}, "Cache-Control": {"no-cache"}} }

func TestRestore(t *testing.T) {
	const head = "HTTP/1.1 200 OK\r\nPragma: no-cache\r\nConnection: close, Foo\r\n\r\n"
	restored := http.Header{"Pragma": {"no-cache"}, "Connection": {"close, Foo"}}
	for _, c := range []struct {
		name, wire string
		want       http.Header
	}{
		{"with a body", head + "Cache-Control: x\r\n\r\n", restored},
		{"after a 1xx", "HTTP/1.1 103 Early Hints\r\nCache-Control: x\r\n\r\n" + head, restored},
		{"bare line feeds", strings.ReplaceAll(head, "\r", ""), restored},
		{"after empty lines", "\r\n\r\nGET /200 HTTP/1.1" + head[len("HTTP/1.1 200 OK"):], restored},
		{"a field that was sent", "HTTP/1.1 200 OK\r\nPragma: no-cache\r\nCache-Control: no-cache\r\n\r\n", parsed()},
		{"another message", strings.Replace(head, "200", "404", 1), parsed()},
		{"after a 101", "HTTP/1.1 101 Switching\r\n\r\n" + head, parsed()},
		{"unfinished", head[:len(head)-2], parsed()},
		{"too long", strings.Replace(head, "OK", strings.Repeat("K", maxRecorded), 1), parsed()},
	} {
		for _, readSize := range []int{1, 7, 1 << 20} {
			got := parsed()
			if record([]byte(c.wire), readSize).Restore(got, "200", true); !reflect.DeepEqual(got, c.want) {
				t.Errorf("%s, in reads of %d: got %v", c.name, readSize, got)
			}
		}
	}
}

func FuzzHead(f *testing.F) {
	f.Add([]byte("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nPragma: no-cache\r\n\r\nbody"), uint8(3))
	f.Add([]byte("\nGET / HTTP/1.0\nConnection: close,\n foo\n\n"), uint8(0))
	f.Fuzz(func(t *testing.T, wire []byte, readSize uint8) {
		atOnce, inPieces := record(wire, len(wire)+1), record(wire, int(readSize)+1)
		if atOnce.whole != inPieces.whole || !bytes.Equal(atOnce.text, inPieces.text) || len(atOnce.text) > maxRecorded {
			t.Fatalf("%q at once, %q in pieces", atOnce.text, inPieces.text)
		}
		header := http.Header{"Pragma": {"no-cache"}, "Cache-Control": {"private"}}
		if atOnce.Restore(header, "", true); header.Get("Cache-Control") != "private" {
			t.Fatal("a field that net/http never invents was removed")
		}
	})
}
