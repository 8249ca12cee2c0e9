package rawhead

import (
	"bytes"
	"io"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
)

const maxHead = 1 << 10

// record returns the head that a response leaves, and what net/http gets to read.
func record(wire []byte, readSize int) (*Head, string) {
	var reads []io.Reader
	for read := range slices.Chunk(wire, readSize) {
		reads = append(reads, bytes.NewReader(read))
	}
	responses := Responses{From: io.MultiReader(reads...), MaxHead: maxHead}
	head := responses.Expect()
	passed, _ := io.ReadAll(&responses)
	return head, string(passed)
}

func TestMalformedLinesAreLeftOut(t *testing.T) {
	for _, c := range []struct {
		sent, passed string
		dropped      []string
	}{
		{"A: 1|X-Id[0]: 1|B: 2", "A: 1|B: 2", []string{"X-Id"}},
		{"A: \x01| folded|B: 2| kept", "B: 2| kept", []string{"A", "A", "Folded"}},
		{" first|no colon|: no name|A: caf\xe9", "A: caf\xe9", []string{"First", "No", "No"}},
		{"Vary: a| \x7f", "Vary: a", []string{"Vary"}},
		{"A: 1\rcache-control: private|B \t: 2", "B: 2", []string{"A", "Cache-Control"}},
		{"\x0bTransfer-Encoding: chunked|Content-Length : 1|A:", "A:", []string{"Transfer-Encoding", "Content-Length"}},
	} {
		message := func(fields string) string {
			return "HTTP/1.1 200 OK\r\n" + strings.ReplaceAll(fields, "|", "\r\n") + "\r\n\r\nbody[0]: \x01\r\n"
		}
		for _, readSize := range []int{1, 7, 1 << 20} {
			if head, passed := record([]byte(message(c.sent)), readSize); passed != message(c.passed) || !slices.Equal(head.Dropped(), c.dropped) {
				t.Errorf("%q, in reads of %d: got %q, without %q", c.sent, readSize, passed, head.Dropped())
			}
		}
	}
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
		{"too long", strings.Replace(head, "OK", strings.Repeat("K", maxHead), 1), parsed()},
	} {
		for _, readSize := range []int{1, 7, 1 << 20} {
			got := parsed()
			head, _ := record([]byte(c.wire), readSize)
			if head.Restore(got, "200", true); !reflect.DeepEqual(got, c.want) {
				t.Errorf("%s, in reads of %d: got %v", c.name, readSize, got)
			}
		}
	}
}

func FuzzHead(f *testing.F) {
	f.Add([]byte("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nPragma: no-cache\r\n\r\nbody"), uint8(3))
	f.Add([]byte("\nGET / HTTP/1.0\nConnection: close,\n foo\n\n"), uint8(0))
	f.Fuzz(func(t *testing.T, wire []byte, readSize uint8) {
		atOnce, _ := record(wire, len(wire)+1)
		inPieces, _ := record(wire, int(readSize)+1)
		if atOnce.whole != inPieces.whole || !bytes.Equal(atOnce.text, inPieces.text) {
			t.Fatalf("%q at once, %q in pieces", atOnce.text, inPieces.text)
		}
		header := http.Header{"Pragma": {"no-cache"}, "Cache-Control": {"private"}}
		if atOnce.Restore(header, "", true); header.Get("Cache-Control") != "private" {
			t.Fatal("a field that net/http never invents was removed")
		}
	})
}

func TestFoldedLinesDoNotMultiplyALongName(t *testing.T) {
	head, _ := record([]byte("HTTP/1.1 200 OK\n"+strings.Repeat("a", 600)+": \x01\n"+strings.Repeat(" b\n", 100)+"\n"), maxHead)
	if size := len(strings.Join(head.Dropped(), "")); size == 0 || size > 10*maxHead {
		t.Errorf("the names take %d bytes", size)
	}
}
