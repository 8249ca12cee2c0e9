package nodetest

import (
	"bufio"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/admin"
)

// Through returns a client of the proxy at host:port that follows no redirect and decodes nothing.
func Through(proxy string) *http.Client {
	return &http.Client{
		Transport: &http.Transport{
			Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: proxy}), DisableCompression: true, MaxIdleConnsPerHost: 16,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Timeout:       Timeout,
	}
}

// Open sends a request through the node, and returns as soon as the head has
// come. Each field is "Name: value".
func (n *Node) Open(method, url string, body io.Reader, fields ...string) (*http.Response, error) {
	req, err := http.NewRequest(method, url, body)
	if err != nil {
		return nil, err
	}
	AddFields(req.Header, fields...)
	return n.client.Do(req)
}

// AddFields adds fields of the form "Name: value".
func AddFields(header http.Header, fields ...string) {
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ":")
		header.Add(name, strings.TrimSpace(value))
	}
}

// Answer is a whole response.
type Answer struct {
	Status int
	Header http.Header
	Body   string
}

// Hit reports whether no origin was asked.
func (a Answer) Hit() bool { return strings.Contains(a.CacheStatus(), "; hit") }

// CacheStatus returns the Cache-Status field.
func (a Answer) CacheStatus() string { return strings.Join(a.Header["Cache-Status"], ", ") }

// Try sends a request through the node and reads the whole response.
func (n *Node) Try(method, url string, fields ...string) (Answer, error) {
	resp, err := n.Open(method, url, nil, fields...)
	if err != nil {
		return Answer{}, err
	}
	return readAnswer(resp)
}

// AskMirror sends a request to the proxy's port as to a registry, and reads the whole response.
func (n *Node) AskMirror(method, target string, fields ...string) (Answer, error) {
	req, err := http.NewRequestWithContext(n.t.Context(), method, "http://"+n.ProxyAddr().String()+target, nil)
	if err != nil {
		return Answer{}, err
	}
	AddFields(req.Header, fields...)
	req.Host = req.Header.Get("Host")
	resp, err := (&http.Transport{DisableKeepAlives: true, DisableCompression: true, ResponseHeaderTimeout: Timeout}).RoundTrip(req)
	if err != nil {
		return Answer{}, err
	}
	return readAnswer(resp)
}

// Pull is AskMirror for a GET that must not fail. It may be called from any goroutine.
func (n *Node) Pull(target string, fields ...string) Answer {
	n.t.Helper()
	answer, err := n.AskMirror(http.MethodGet, target, fields...)
	if err != nil {
		n.t.Errorf("GET %s: %v", target, err)
	}
	return answer
}

func readAnswer(resp *http.Response) (Answer, error) {
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return Answer{resp.StatusCode, resp.Header, string(body)}, err
}

// Get is Try for a GET that must not fail. It may be called from any goroutine.
func (n *Node) Get(url string, fields ...string) Answer {
	n.t.Helper()
	answer, err := n.Try(http.MethodGet, url, fields...)
	if err != nil {
		n.t.Errorf("GET %s: %v", url, err)
	}
	return answer
}

// Dial opens a plain connection to the proxy, which closes when the test ends.
func (n *Node) Dial() *net.TCPConn {
	n.t.Helper()
	conn, err := net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(n.ProxyAddr()))
	if err != nil {
		n.t.Fatal(err)
	}
	_ = conn.SetDeadline(time.Now().Add(Timeout))
	n.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func askAdmin(t testing.TB, address, method, route string, read func(io.Reader) error) {
	t.Helper()
	req, err := http.NewRequest(method, "http://"+address+route, nil)
	if err != nil {
		t.Fatal(err)
	}
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	if err := read(resp.Body); err != nil || resp.StatusCode != http.StatusOK {
		t.Fatalf("%s %s: %s, %v", method, route, resp.Status, err)
	}
}

// AskAbout calls a route of the API at address for a URL.
func AskAbout[T any](t testing.TB, address, method, route, target string) (answer T) {
	t.Helper()
	askAdmin(t, address, method, "/api/v1/"+route+"?url="+url.QueryEscape(target), func(body io.Reader) error { return json.NewDecoder(body).Decode(&answer) })
	return answer
}

// Object returns what the API says of the node's copy.
func (n *Node) Object(url string) admin.Object {
	return AskAbout[admin.Object](n.t, n.AdminAddr().String(), http.MethodGet, "object", url)
}

// Locate returns what the API says of the cluster's copies.
func (n *Node) Locate(url string) admin.Location {
	return AskAbout[admin.Location](n.t, n.AdminAddr().String(), http.MethodGet, "locate", url)
}

// Purge purges a URL through the API.
func (n *Node) Purge(url string) admin.Purged {
	return AskAbout[admin.Purged](n.t, n.AdminAddr().String(), http.MethodDelete, "object", url)
}

// Metric returns the sum of the series of this name that have all these label values.
func (n *Node) Metric(name string, labelValues ...string) (sum float64) {
	n.t.Helper()
	found := false
	askAdmin(n.t, n.AdminAddr().String(), http.MethodGet, "/metrics", func(body io.Reader) error {
		lines := bufio.NewScanner(body)
		for lines.Scan() {
			series, text, _ := strings.Cut(lines.Text(), " ")
			matches := series == name || strings.HasPrefix(series, name+"{")
			for _, value := range labelValues {
				matches = matches && strings.Contains(series, `="`+value+`"`)
			}
			if value, err := strconv.ParseFloat(text, 64); matches && err == nil {
				sum, found = sum+value, true
			}
		}
		return lines.Err()
	})
	if !found {
		n.t.Fatalf("there is no metric %s %v", name, labelValues)
	}
	return sum
}
