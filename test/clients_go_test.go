//go:build clients

package test

import (
	"crypto/rand"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/mod/sumdb"
	"golang.org/x/mod/sumdb/dirhash"
	"golang.org/x/mod/sumdb/note"
)

func TestClientGo(t *testing.T) {
	// The protocol spells a capital letter with an exclamation mark.
	const module, folder = "example.org/Greeting", "/example.org/!greeting/@v/"
	var repository shelf
	// As with Google's, the checksum database has a host of its own, and the proxy answers 404 for it.
	signer, verifier, err := note.GenerateKey(rand.Reader, cdnName)
	must(t, err)
	var sums sync.Map
	database := sumdb.NewServer(sumdb.NewTestServer(signer, func(_, version string) ([]byte, error) {
		if lines, ok := sums.Load(version); ok {
			return lines.([]byte), nil
		}
		return nil, os.ErrNotExist
	}))
	s := startSite(t, 2, "go", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Host == cdnName {
			database.ServeHTTP(w, r)
		} else {
			repository.ServeHTTP(w, r)
		}
	}))
	hash := func(files map[string]string) string {
		sum, err := dirhash.Hash1(slices.Collect(maps.Keys(files)), func(name string) (io.ReadCloser, error) {
			return io.NopCloser(strings.NewReader(files[name])), nil
		})
		must(t, err)
		return sum
	}

	var list string
	publish := func(version string) []string {
		version = "v" + version
		list += version + "\n"
		repository.put(folder+"list", "text/plain", []byte(list))
		mod, root := "module "+module+"\n", module+"@"+version+"/"
		files := map[string]string{root + "go.mod": mod, root + "greeting.go": "package greeting\n", root + "data": noise(300 << 10)}
		sums.Store(version, fmt.Appendf(nil, "%s %s %s\n%[1]s %[2]s/go.mod %[4]s\n", module, version, hash(files), hash(map[string]string{"go.mod": mod})))
		return []string{
			repository.put(folder+version+".info", "application/json", jsonOf(t, jsonObject{"Version": version})),
			repository.put(folder+version+".mod", "text/plain", []byte(mod)),
			repository.put(folder+version+".zip", "application/zip", zipOf(t, files)),
		}
	}

	install := func(n siteNode) string {
		m := n.machine(t, "SSL_CERT_FILE="+n.ca, "GOPROXY=https://"+siteName, "GOSUMDB="+verifier, "GOTOOLCHAIN=local", "GOFLAGS=-modcacherw")
		saveFile(t, m.home, ".config/go/telemetry/mode", "off")
		saveFile(t, m.home, "app/go.mod", "module app\n")
		m.run("go", "get", "-C", "app", module+"@latest") // it also asks whether example.org is a module
		_, version, _ := strings.Cut(filepath.Dir(m.find("go/pkg/mod/example.org/*/data")), "@v")
		return version
	}
	s.checkReleases(t, publish, install)
	s.checkOffline(t, publish, install, `/list$|/@latest$|^/lookup/|/supported$`, "Cache-Control: public, max-age=60")
}
