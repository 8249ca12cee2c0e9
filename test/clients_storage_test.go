//go:build clients

package test

import (
	"crypto/rand"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

const octetStream = "application/octet-stream"

// signedStorage serves a file to whoever has a signed link to it. As at Amazon S3,
// a signature covers the method and the path, and cannot be combined with a token.
type signedStorage struct {
	shelf
	// fields are added to each file.
	fields []string
	// links maps a valid query to its path.
	links sync.Map
}

// link returns a URL that differs from all earlier ones.
func (s *signedStorage) link(host, path string) string {
	query := "Expires=3600&Signature=" + url.QueryEscape("/+"+rand.Text()+"=")
	s.links.Store(query, path)
	return "https://" + host + path + "?" + query
}

func (s *signedStorage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path, _ := s.links.Load(r.URL.RawQuery)
	switch {
	case r.Header.Get("Authorization") != "":
		http.Error(w, refusal, http.StatusBadRequest)
	case path != r.URL.Path || r.Method != http.MethodGet:
		http.Error(w, refusal, http.StatusForbidden)
	default:
		nodetest.AddFields(w.Header(), s.fields...)
		s.shelf.ServeHTTP(w, r)
	}
}

// checkSignatures tries an expired, a wrong and a missing signature on a file that the cluster holds.
func (s *signedStorage) checkSignatures(t *testing.T, at *site, path, content string) {
	t.Helper()
	link := s.link(cdnName, path)
	for _, n := range at.nodes {
		at.wantCached(t, func() { n.wantBody(t, content, link) })
	}
	unsigned, query, _ := strings.Cut(link, "?")
	_, otherQuery, _ := strings.Cut(s.link(cdnName, "/another"), "?")
	s.links.Delete(query)
	for _, refused := range []string{link, unsigned + "?" + otherQuery, unsigned} {
		at.wantRefusal(t, http.StatusForbidden, refused)
	}
	// The refusals have cost the others nothing.
	at.wantCached(t, func() { at.nodes[0].wantBody(t, content, s.link(cdnName, path)) })
}
