package proxy_test

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/nodetest"
)

const patience = 15 * time.Second

// wire is one end of a connection, which the test itself speaks through.
// In its texts "\n" stands for CRLF, and "HOST" for the origin's address.
type wire struct {
	*net.TCPConn
	t    *testing.T
	in   *bufio.Reader
	host string
}

// rig is a node, and a listener that stands for an origin.
type rig struct {
	*nodetest.Node
	t        *testing.T
	listener *net.TCPListener
	host     string
}

func newRig(t *testing.T, options ...nodetest.Option) *rig {
	t.Helper()
	return (&rig{Node: nodetest.Start(t, options...)}).with(t)
}

// with returns the same node with a new origin.
func (r *rig) with(t *testing.T) *rig {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return &rig{r.Node, t, listener, listener.Addr().String()}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (r *rig) wrap(conn *net.TCPConn, err error) *wire {
	r.t.Helper()
	must(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	must(r.t, conn.SetDeadline(time.Now().Add(patience)))
	return &wire{conn, r.t, bufio.NewReader(conn), r.host}
}

// ask connects a client and sends text.
func (r *rig) ask(text string) *wire {
	r.t.Helper()
	return r.wrap(net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(r.ProxyAddr()))).send(text)
}

// accept returns the origin's end of the node's next connection.
func (r *rig) accept() *wire {
	r.t.Helper()
	must(r.t, r.listener.SetDeadline(time.Now().Add(patience)))
	return r.wrap(r.listener.AcceptTCP())
}

// begin sends a request, and returns both ends once the origin has read the head.
func (r *rig) begin(text string) (client, origin *wire) {
	r.t.Helper()
	client, origin = r.ask(text), r.accept()
	origin.head()
	return client, origin
}

// request returns a head. Each field is a whole line.
func request(method, path string, fields ...string) string {
	return strings.Join(append([]string{method + " http://HOST" + path + " HTTP/1.1\nHost: HOST"}, fields...), "\n") + "\n\n"
}

const okay = "HTTP/1.1 200 OK\nContent-Length: 2\n\nok"

func (w *wire) expand(text string) string {
	return strings.NewReplacer("\n", "\r\n", "HOST", w.host).Replace(text)
}

func (w *wire) send(text string) *wire {
	w.t.Helper()
	_, err := io.WriteString(w, w.expand(text))
	must(w.t, err)
	return w
}

func (w *wire) expect(text string) *wire {
	w.t.Helper()
	got := make([]byte, len(w.expand(text)))
	if n, err := io.ReadFull(w.in, got); string(got) != w.expand(text) {
		w.t.Fatalf("got %.200q, %v; want %.200q", got[:n], err, text)
	}
	return w
}

func (w *wire) head() (lines []string) {
	w.t.Helper()
	for {
		line, err := w.in.ReadString('\n')
		must(w.t, err)
		if line == "\r\n" {
			return lines
		}
		lines = append(lines, strings.TrimSuffix(line, "\r\n"))
	}
}

var (
	pseudonym = regexp.MustCompile(`pcache-\w+`)
	varying   = regexp.MustCompile(`^(Date|Age|Cache-Status):`)
)

// expectHead compares a whole head, but for the order of different fields and those that vary.
func (w *wire) expectHead(text string) *wire {
	w.t.Helper()
	tidy := func(lines []string) string {
		name := func(line string) string { return strings.Split(line, ":")[0] }
		slices.SortStableFunc(lines[1:], func(a, b string) int { return strings.Compare(name(a), name(b)) })
		return pseudonym.ReplaceAllString(strings.Join(slices.DeleteFunc(lines, varying.MatchString), "\n"), "NODE")
	}
	if got, want := tidy(w.head()), tidy(strings.Split(w.expand(text), "\r\n")); got != want {
		w.t.Fatalf("got\n%s\nwant\n%s", got, want)
	}
	return w
}

// open reads the head of a response, which must have this status.
func (w *wire) open(status int) *http.Response {
	w.t.Helper()
	resp, err := http.ReadResponse(w.in, nil)
	must(w.t, err)
	if resp.StatusCode != status {
		w.t.Fatalf("got %s, %v; want %d", resp.Status, resp.Header, status)
	}
	return resp
}

// answer reads a whole response, whose body must hold some text.
func (w *wire) answer(status int, text string) *http.Response {
	w.t.Helper()
	resp := w.open(status)
	if body, err := io.ReadAll(resp.Body); err != nil || !strings.Contains(string(body), text) {
		w.t.Fatalf("got %.500q, %v; want %q in it", body, err, text)
	}
	return resp
}

// expectEnd wants an orderly close and nothing before it.
func (w *wire) expectEnd() {
	w.t.Helper()
	if rest, err := io.ReadAll(w.in); len(rest) > 0 || err != nil {
		w.t.Fatalf("got %.200q, %v; want the end", rest, err)
	}
}

// expectBroken wants a failure of the connection, and not of the test's patience.
func expectBroken(t *testing.T, r io.Reader) {
	t.Helper()
	if got, err := io.ReadAll(r); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("got %.200q, %v; want a break", got, err)
	}
}

func (w *wire) halfClose() *wire {
	must(w.t, w.CloseWrite())
	return w
}

func (w *wire) hangUp() { must(w.t, w.Close()) }

func (w *wire) reset() {
	must(w.t, w.SetLinger(0))
	w.hangUp()
}
