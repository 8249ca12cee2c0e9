package cache_test

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
)

const signature = "good-signature-"

func signedLinks(t *testing.T) nodetest.Option {
	return nodetest.WithRules(t, nil, rules.Spec{Hosts: loopback, Path: `/(?P<sha256>[0-9a-f]{64})$|/file$`, IgnoreQuery: true})
}

// signedStorage is like S3: a link is good for GET alone, and chooses some fields of its response.
func signedStorage(t *testing.T, content string, fields ...string) (s *storage) {
	s = startStorage(t, content, func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method != http.MethodGet || !strings.HasPrefix(r.URL.Query().Get("sig"), signature) {
			http.Error(w, "refused", http.StatusForbidden)
			return false
		}
		w.Header().Set("Etag", fmt.Sprintf(`"%x"`, sha256.Sum256([]byte(*s.content.Load()))))
		w.Header().Set("Content-Disposition", r.URL.Query().Get("name"))
		w.Header().Set("X-Cache-Name", r.URL.RawQuery)
		for _, field := range fields {
			name, value, _ := strings.Cut(field, ": ")
			w.Header().Set(name, value)
		}
		return true
	})
	return s
}

func (s *storage) link(path string, n int) string {
	return fmt.Sprintf("%s%s?name=n%d&sig=%s%[3]d", s.URL, path, n, signature)
}

func TestSignedLinksShareOneFile(t *testing.T) {
	inBothSizes(t, func(t *testing.T, content string) {
		c, origin := nodetest.StartCluster(t, 3, signedLinks(t), roomy), signedStorage(t, content)
		var crowd sync.WaitGroup
		for i := range 9 {
			crowd.Go(func() {
				if got := wantFile(t, c.Nodes[i%3], origin.link("/file", i), content); got.Header.Get("Content-Disposition") != fmt.Sprint("n", i) {
					t.Errorf("link %d got another's fields: %v", i, got.Header)
				}
			})
		}
		crowd.Wait()
		wantFile(t, c.Nodes[0], origin.link("/file", 9), content[5:], "Range: bytes=5-", "Accept-Encoding: gzip")
		origin.wantCopies(t, 1)

		plain := c.Add(roomy, func(cfg *node.Config) { cfg.Rules = rules.Set{} })
		c.Settle()
		for _, n := range []*nodetest.Node{c.Nodes[0], c.Nodes[1], c.Nodes[2], plain} {
			for _, query := range []string{"", "?", "?sig=expired"} {
				for _, field := range []string{"Accept: */*", "Range: bytes=0-3", "Authorization: a", "Cache-Control: only-if-cached, max-stale", "If-None-Match: *"} {
					if got := n.Get(origin.URL+"/file"+query, field); got.Status != http.StatusForbidden && got.Status != http.StatusGatewayTimeout {
						t.Errorf("%q with %s: %d", query, field, got.Status)
					}
				}
			}
		}
	})
}

func TestALinkToAReplacedFileGetsTheNewOne(t *testing.T) {
	inBothSizes(t, func(t *testing.T, content string) {
		c, origin := nodetest.StartCluster(t, 2, signedLinks(t), roomy), signedStorage(t, content)
		wantFile(t, c.Nodes[0], origin.link("/file", 0), content)
		replaced := randomText(2, len(content))
		origin.content.Store(&replaced)
		for i, n := range c.Nodes {
			wantFile(t, n, origin.link("/file", i), replaced)
		}
		origin.wantCopies(t, 2)
	})
}

func TestTheSameTagWithAnotherLengthIsAnotherFile(t *testing.T) {
	t.Parallel()
	n, origin := nodetest.Start(t, signedLinks(t)), signedStorage(t, "short", tagged)
	wantFile(t, n, origin.link("/file", 0), "short")
	origin.content.Store(new("much longer"))
	wantFile(t, n, origin.link("/file", 1), "much longer")
}

func TestWhatALinkNeedsToBeShared(t *testing.T) {
	t.Parallel()
	content := randomText(1, smallFile)
	digest := fmt.Sprintf("/%x", sha256.Sum256([]byte(content)))
	for name, test := range map[string]struct {
		path   string
		fields []string
		// copies is for the links 0, 1 and 0 again.
		copies int64
	}{
		"a strong tag":            {"/file", nil, 1},
		"a digest and a weak tag": {digest, []string{`Etag: W/"a"`}, 1},
		"a digest, and private":   {digest, []string{"Cache-Control: private"}, 1},
		"a weak tag":              {"/file", []string{`Etag: W/"a"`, fresh}, 2},
		"private":                 {"/file", []string{"Cache-Control: private"}, 3},
	} {
		t.Run(name, func(t *testing.T) {
			c, origin := nodetest.StartCluster(t, 2, signedLinks(t)), signedStorage(t, content, test.fields...)
			wantFile(t, c.Nodes[0], origin.link(test.path, 0), content)
			wantFile(t, c.Nodes[1], origin.link(test.path, 1), content)
			wantFile(t, c.Nodes[1], origin.link(test.path, 0), content)
			origin.wantCopies(t, test.copies)
		})
	}
}

// Peers are sent the same record that is saved.
func TestASignatureIsNeitherStoredNorLogged(t *testing.T) {
	t.Parallel()
	ruled := nodetest.WithRules(t, nil, rules.Spec{Hosts: loopback, Path: `/file$`, IgnoreQuery: true}, rules.Spec{Hosts: loopback, Preset: "conda"})
	logged, folders := nodetest.NewLogWatch(signature), []string{}
	c := nodetest.StartCluster(t, 2, ruled, func(cfg *node.Config) {
		cfg.Disk, cfg.AccessLog, folders = 64<<20, filepath.Join(cfg.Dir, "access.log"), append(folders, cfg.Dir)
		cfg.Log = slog.New(slog.NewTextHandler(logged, &slog.HandlerOptions{Level: slog.LevelDebug}))
	})
	for _, origin := range []*storage{signedStorage(t, blob), signedStorage(t, blob, `Etag: W/"a"`, fresh)} {
		for _, n := range c.Nodes {
			wantFile(t, n, origin.link("/file", 0), blob)
		}
	}
	channel := startStorage(t, "a private index", adding(tagged, "Cache-Control: public, max-age=600"))
	for _, n := range c.Nodes {
		wantFile(t, n, channel.URL+"/t/"+signature+"of-conda/team/noarch/repodata.json", "a private index")
	}
	for _, n := range c.Nodes {
		n.Stop()
	}
	bodies := 0
	for _, folder := range folders {
		err := filepath.WalkDir(folder, func(path string, file fs.DirEntry, err error) error {
			if err != nil || file.IsDir() {
				return err
			}
			text, err := os.ReadFile(path)
			if bodies += strings.Count(string(text), blob); strings.Contains(string(text), signature) {
				t.Errorf("%s has the signature", path)
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	if bodies < 4 || logged.Seen() {
		t.Errorf("%d bodies were saved; the signature was logged: %t", bodies, logged.Seen())
	}
}

func TestAnyLinkPurgesItsFile(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 2, signedLinks(t)), signedStorage(t, randomText(1, smallFile))
	c.Nodes[0].Get(origin.link("/file", 0))
	if purged := c.Nodes[1].Purge(origin.link("/file", 1)); purged.URL != origin.URL+"/file" || *purged.Held == 0 {
		t.Errorf("%+v", purged)
	}
	c.Nodes[0].Get(origin.link("/file", 0))
	origin.wantCopies(t, 2)
}
