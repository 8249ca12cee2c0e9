package origin

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"
)

const usage = "This is the PCache lab's origin. Ask for /o/NAME/SIZE, /o/NAME/SIZE?max-age=SECONDS or " + statsPath + "."

// Server is a running origin.
type Server struct {
	// URL is the base of its objects' URLs, such as "http://127.0.0.1:8080".
	URL string

	http     *http.Server
	mux      *http.ServeMux
	stopped  chan error
	instance string
	requests atomic.Int64
	bytes    atomic.Int64
}

// Start serves on addr, a host:port whose port may be 0, until Close.
func Start(addr string) (*Server, error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("start the origin: %w", err)
	}
	return Serve(listener, "http"), nil
}

// Serve is Start on a listener, which for the scheme https must be one of TLS.
func Serve(listener net.Listener, scheme string) *Server {
	local := *listener.Addr().(*net.TCPAddr)
	if local.IP.IsUnspecified() {
		local.IP = net.IPv4(127, 0, 0, 1)
	}
	s := &Server{URL: scheme + "://" + local.String(), mux: http.NewServeMux(), stopped: make(chan error, 1), instance: rand.Text()}
	s.mux.HandleFunc("GET "+objectPrefix+"{name}/{size}", s.serveObject)
	s.mux.HandleFunc("GET "+statsPath, s.serveStats)
	s.mux.HandleFunc("GET /", serveUsage)
	s.http = &http.Server{Handler: s.mux, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelInfo), ReadHeaderTimeout: time.Minute, IdleTimeout: 10 * time.Minute}
	go func() {
		defer close(s.stopped)
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.stopped <- err
		}
	}()
	return s
}

// AddFile serves content at a path, and counts it like an object.
func (s *Server) AddFile(path string, header http.Header, content []byte) {
	s.mux.HandleFunc("GET "+path, func(w http.ResponseWriter, r *http.Request) {
		s.requests.Add(1)
		maps.Copy(w.Header(), header)
		http.ServeContent(countingWriter{w, &s.bytes}, r, "", time.Time{}, bytes.NewReader(content))
	})
}

// Close stops the server, cutting off responses under way.
func (s *Server) Close() error { return errors.Join(s.http.Close(), <-s.stopped) }

func (s *Server) serveObject(w http.ResponseWriter, r *http.Request) {
	o, err := parseObject(r.PathValue("name"), r.PathValue("size"), r.URL.RawQuery)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	s.requests.Add(1)
	c := o.content()
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Cache-Control", "public, max-age="+o.maxAgeSeconds())
	tag := fmt.Sprintf(`"%016x"`, uint64(c))
	if strings.HasPrefix(o.Name, WeakPrefix) {
		tag = "W/" + tag
	}
	w.Header().Set("ETag", tag)
	// Objects never change, so any fixed date is true.
	modified := time.Date(2020, time.January, 1, 0, 0, 0, 0, time.UTC)
	http.ServeContent(countingWriter{w, &s.bytes}, r, "", modified, io.NewSectionReader(c, 0, o.Size))
}

func serveUsage(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if r.URL.Path != "/" {
		http.Error(w, usage, http.StatusNotFound)
		return
	}
	_, _ = fmt.Fprintln(w, usage)
}

// countingWriter counts bytes before it sends them, so that a client which
// has read a body finds it in the stats.
type countingWriter struct {
	http.ResponseWriter
	bytes *atomic.Int64
}

func (c countingWriter) Write(p []byte) (int, error) {
	c.bytes.Add(int64(len(p)))
	n, err := c.ResponseWriter.Write(p)
	c.bytes.Add(int64(n - len(p)))
	return n, err
}
