//go:build clients

package test

import (
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

const (
	hubModel = "/team/model"
	hubToken = "Authorization: Bearer hf_token"
)

// modelHub answers as huggingface_hub's file_download.py expects, and as public captures of the hub show.
// A small file redirects within the hub, and a large one to a signed link on cdnName. Both redirects describe the file.
type modelHub struct {
	// gated demands a token.
	gated   bool
	small   shelf
	storage signedStorage

	mu sync.Mutex
	// revisions maps a branch or a commit to its commit, and files has a commit and a name as its key.
	revisions map[string]string
	files     map[[2]string]hubFile
}

type hubFile struct {
	content, etag string
	// stored is a large file's path on the CDN.
	stored string
}

func newModelHub(gated bool) *modelHub {
	return &modelHub{gated: gated, revisions: map[string]string{}, files: map[[2]string]hubFile{}}
}

// push moves the branch main to a commit with a small file, a file in LFS and one behind the Xet bridge.
func (h *modelHub) push() (commit string, files map[string]hubFile) {
	unique := func() string { return sha256Of([]byte(noise(8))) }
	large := func(stored func(digest string) string) hubFile {
		content := noise(artefactSize)
		digest := sha256Of([]byte(content))
		return hubFile{content, digest, h.storage.put(stored(digest), octetStream, []byte(content))}
	}
	commit = unique()[:40]
	files = map[string]hubFile{
		"config.json":       {content: `{"id":"` + commit + `"}`, etag: unique()[:40]},
		"pytorch_model.bin": large(func(digest string) string { return "/repos/96/a2/" + sha256Of([]byte(hubModel)) + "/" + digest }),
		"model.safetensors": large(func(string) string { return "/xet-bridge-us/6580aa20419afba19a692cc8/" + unique() }),
	}
	h.small.put("/api/resolve-cache/models"+hubModel+"/"+commit+"/config.json", "text/plain; charset=utf-8", []byte(files["config.json"].content))
	h.mu.Lock()
	defer h.mu.Unlock()
	h.revisions["main"], h.revisions[commit] = commit, commit
	for name, file := range files {
		h.files[[2]string{commit, name}] = file
	}
	return commit, files
}

func (h *modelHub) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Host == cdnName {
		h.storage.ServeHTTP(w, r)
		return
	}
	path, cached := strings.CutPrefix(r.URL.Path, "/api/resolve-cache/models"+hubModel+"/")
	revision, name, _ := strings.Cut(strings.TrimPrefix(path, hubModel+"/resolve/"), "/")
	h.mu.Lock()
	commit := h.revisions[revision]
	file, found := h.files[[2]string{commit, name}]
	h.mu.Unlock()
	switch {
	case h.gated && "Authorization: "+r.Header.Get("Authorization") != hubToken:
		http.Error(w, refusal, http.StatusUnauthorized)
	case !found:
		http.NotFound(w, r)
	case cached:
		nodetest.AddFields(w.Header(), "X-Repo-Commit: "+commit, "Vary: Origin")
		h.small.ServeHTTP(w, r)
	default:
		nodetest.AddFields(w.Header(), "X-Repo-Commit: "+commit, `X-Linked-Etag: "`+file.etag+`"`, "Vary: Origin, Accept")
		if file.stored == "" {
			query := url.Values{r.URL.Path: {""}, "etag": {`"` + file.etag + `"`}}
			http.Redirect(w, r, "/api/resolve-cache/models"+hubModel+"/"+commit+"/"+name+"?"+query.Encode(), http.StatusTemporaryRedirect)
			return
		}
		nodetest.AddFields(w.Header(), "X-Linked-Size: "+strconv.Itoa(len(file.content)), "Cache-Control: no-store")
		http.Redirect(w, r, h.storage.link(cdnName, file.stored), http.StatusFound)
	}
}

// hubDownload does what huggingface_hub's hf_hub_download does. Its HEAD follows only relative redirects, and
// must learn the commit, an ETag and the size. Its GET goes straight to where the HEAD pointed, with no token for another host.
func hubDownload(t *testing.T, n siteNode, target string, login ...string) (commit, content string) {
	t.Helper()
	head := n.curl(t, append(login, "--fail", "--head", "--header", "Accept-Encoding: identity", "--output", os.DevNull, "--write-out",
		"%header{location}|%header{x-repo-commit}|%header{x-linked-etag}%header{etag}|%header{x-linked-size}|%header{content-length}", target)...)
	fields := strings.Split(head, "|")
	location, commit, etag, size := fields[0], fields[1], fields[2], fields[3]
	switch {
	case strings.HasPrefix(location, "/"):
		return hubDownload(t, n, "https://"+siteName+location, login...)
	case location != "":
		target, login = location, nil
	default:
		size = fields[4]
	}
	content = n.curl(t, append(login, "--fail", "--header", "Accept-Encoding: gzip, deflate", target)...)
	if etag == "" || size != strconv.Itoa(len(content)) {
		t.Errorf("the HEAD said %s of a file of %d bytes", head, len(content))
	}
	return commit, content
}

func TestClientHuggingFace(t *testing.T) {
	for name, login := range map[string][]string{"public": nil, "gated": {"--header", hubToken}} {
		t.Run(name, func(t *testing.T) {
			hub := newModelHub(login != nil)
			s := startSite(t, 2, "huggingface", hub)
			resolve := func(revision, name string) string {
				return "https://" + siteName + hubModel + "/resolve/" + revision + "/" + name
			}
			var commit string
			var files map[string]hubFile
			download := func(n siteNode, revision string) {
				for name, file := range files {
					if at, content := hubDownload(t, n, resolve(revision, name), login...); at != commit || content != file.content {
						t.Errorf("%s at %s through %s: %d bytes of commit %q, want %s", name, revision, n.proxy, len(content), at, commit)
					}
				}
			}

			commit, files = hub.push()
			s.wantShared(t, func(n siteNode) { download(n, "main") })

			// The branch moves, and curl is the first to ask.
			commit, files = hub.push()
			for name, file := range files {
				s.nodes[1].wantBody(t, file.content, resolve("main", name), login...)
			}
			s.wantCached(t, func() { download(s.nodes[0], "main") })
			s.wantCached(t, func() { download(s.nodes[1], commit) })

			if !hub.gated {
				hub.storage.checkSignatures(t, s, files["model.safetensors"].stored, files["model.safetensors"].content)
				return
			}
			small := s.nodes[0].curl(t, append(login, "--output", os.DevNull, "--write-out", "%{redirect_url}", resolve(commit, "config.json"))...)
			for _, target := range []string{small, resolve(commit, "model.safetensors")} {
				s.wantRefusal(t, http.StatusUnauthorized, target)
				s.wantRefusal(t, http.StatusUnauthorized, target, "--header", "Authorization: Bearer wrong")
			}
		})
	}
}
