package test

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

// patternAt returns the body at /SIZE/NAME, which no other path's resembles.
func patternAt(path string) (io.Reader, int64) {
	size, _ := strconv.ParseInt(strings.Split(path, "/")[1], 10, 64)
	var seed [32]byte
	copy(seed[:], fmt.Sprint(crc32.ChecksumIEEE([]byte(path))))
	return io.LimitReader(rand.NewChaCha8(seed), size), size
}

// startPatternOrigin announces each body's size, unless its name begins with "chunked".
func startPatternOrigin(t testing.TB) *nodetest.Origin {
	return nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		body, size := patternAt(r.URL.Path)
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Content-Type", "application/octet-stream")
		if !strings.Contains(r.URL.Path, "/chunked") {
			w.Header().Set("Content-Length", fmt.Sprint(size))
		}
		_, _ = io.Copy(w, body)
	})
}

var errWrongPattern = errors.New("the body is wrong")

// fetchPattern fails with errWrongPattern on a wrong byte, even in a body that then breaks off.
func fetchPattern(client *http.Client, url string) (hit bool, _ error) {
	resp, err := client.Get(url)
	if err != nil {
		return false, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return false, errors.New(resp.Status)
	}
	pattern, left := patternAt(resp.Request.URL.Path)
	got, want := make([]byte, min(left+1, 64<<10)), make([]byte, min(left+1, 64<<10))
	for err == nil {
		var n int
		n, err = resp.Body.Read(got)
		if m, _ := io.ReadFull(pattern, want[:n]); !bytes.Equal(got[:n], want[:m]) {
			return false, errWrongPattern
		}
		left -= int64(n)
	}
	if !errors.Is(err, io.EOF) {
		return false, err
	} else if left != 0 {
		return false, errWrongPattern
	}
	return strings.Contains(resp.Header.Get("Cache-Status"), "; hit"), nil
}

// diskNode is a pcached process on a folder that outlives it.
type diskNode struct {
	*exec.Cmd
	client             *http.Client
	admin, proxy, peer string
}

func diskCommand(dir string, flags ...string) *exec.Cmd {
	return exec.Command(filepath.Join(bin, "pcached"), append([]string{
		"--listen=127.0.0.1:0", "--admin=127.0.0.1:0", "--log-format=json", "--dir=" + dir,
	}, flags...)...)
}

func startOnFolder(t testing.TB, dir string, flags ...string) *diskNode {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	must(t, err)
	defer log.Close()
	n := &diskNode{Cmd: diskCommand(dir, flags...)}
	n.Stderr = log
	must(t, n.Start())
	t.Cleanup(n.crash)
	var ports struct{ Proxy, Admin, Peer string }
	serving := regexp.MustCompile(`\{.*"msg":"serving".*\}\n`)
	nodetest.Eventually(t, "pcached serves", func() bool {
		text, _ := os.ReadFile(log.Name())
		if bytes.HasPrefix(text, []byte("pcached:")) {
			t.Fatalf("%s", text)
		}
		return json.Unmarshal(serving.Find(text), &ports) == nil
	})
	n.client, n.admin, n.proxy, n.peer = nodetest.Through(ports.Proxy), ports.Admin, ports.Proxy, ports.Peer
	return n
}

func (n *diskNode) crash() {
	_ = n.Process.Kill()
	_ = n.Wait()
}

func (n *diskNode) terminate(t testing.TB) {
	t.Helper()
	n.client.CloseIdleConnections()
	must(t, n.Process.Signal(syscall.SIGTERM))
	must(t, n.Wait())
}

func (n *diskNode) expect(t testing.TB, url string, wantHit bool) {
	t.Helper()
	if hit, err := fetchPattern(n.client, url); err != nil || hit != wantHit {
		t.Fatalf("%s: hit is %v, want %v; error %v", url, hit, wantHit, err)
	}
}

// objectFiles lists a folder's finished and unfinished files.
func objectFiles(t testing.TB, dir string) (whole, partial []string, size int64) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "objects", "v1", "*", "*"))
	must(t, err)
	for _, path := range paths {
		info, err := os.Stat(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		must(t, err)
		if size += info.Size(); strings.HasSuffix(path, ".part") {
			partial = append(partial, path)
		} else {
			whole = append(whole, path)
		}
	}
	return whole, partial, size
}

// objectsIn counts a pack for each row of its table that is not erased.
func objectsIn(t testing.TB, files []string) (count int) {
	t.Helper()
	const tableOffset, rowSize = 16, 33
	for _, path := range files {
		if filepath.Base(filepath.Dir(path)) != "packs" {
			count++
			continue
		}
		pack, err := os.ReadFile(path)
		must(t, err)
		for row := range slices.Chunk(pack[tableOffset:][:rowSize*binary.BigEndian.Uint64(pack[8:])], rowSize) {
			if row[rowSize-1] != 0 {
				count++
			}
		}
	}
	return count
}

func awaitObjectFiles(t testing.TB, dir string, count int) (whole []string) {
	t.Helper()
	nodetest.Eventually(t, "the objects are in their files", func() bool {
		whole, _, _ = objectFiles(t, dir)
		return objectsIn(t, whole) == count
	})
	return whole
}

func TestObjectsOutliveTheProcess(t *testing.T) {
	origin, dir := startPatternOrigin(t), t.TempDir()
	var urls []string
	n := startOnFolder(t, dir)
	for _, end := range []string{"terminated", "killed"} {
		for _, path := range []string{"/0/", "/1000/", "/3000000/", "/1000/chunked-", "/3000000/chunked-"} {
			urls = append(urls, origin.URL+path+end)
			n.expect(t, origin.URL+path+end, false)
		}
		for i := range 50 { // enough for a pack
			urls = append(urls, fmt.Sprintf("%s/100/%s%d", origin.URL, end, i))
			n.expect(t, urls[len(urls)-1], false)
		}
		if awaitObjectFiles(t, dir, len(urls)); end == "killed" {
			n.crash()
		} else {
			n.terminate(t)
		}
		n = startOnFolder(t, dir)
		for _, url := range urls {
			n.expect(t, url, true)
		}
	}
	if origin.Count() != len(urls) {
		t.Errorf("%d origin requests for %d objects", origin.Count(), len(urls))
	}
}

func TestSecondNodeOnAFolderIsRefused(t *testing.T) {
	origin, dir := startPatternOrigin(t), t.TempDir()
	first := startOnFolder(t, dir)
	first.expect(t, origin.URL+"/500000/a", false)
	var out bytes.Buffer
	second := diskCommand(dir)
	second.Stderr = &out
	must(t, second.Start())
	var ended atomic.Bool
	go func() { _ = second.Wait(); ended.Store(true) }()
	defer func() { _ = second.Process.Kill() }()
	nodetest.Eventually(t, "the second node has ended", ended.Load)
	if second.ProcessState.Success() || !strings.Contains(out.String(), "another node is using "+dir) {
		t.Errorf("the second node ended with %v: %s", second.ProcessState, &out)
	}
	first.expect(t, origin.URL+"/500000/a", true)
}

func TestDamagedObjectIsFetchedAgain(t *testing.T) {
	for name, damage := range map[string]struct{ size, at int }{
		"small": {1000, 500}, "large, first block": {3000000, 100}, "large, last block": {3000000, 2999999}, "large, head": {3000000, 3000300},
	} {
		t.Run(name, func(t *testing.T) {
			origin, dir := startPatternOrigin(t), t.TempDir()
			url := fmt.Sprintf("%s/%d/a", origin.URL, damage.size)
			n := startOnFolder(t, dir)
			n.expect(t, url, false)
			path := awaitObjectFiles(t, dir, 1)[0]
			n.terminate(t)
			content, err := os.ReadFile(path)
			must(t, err)
			content[damage.at] ^= 1
			must(t, os.WriteFile(path, content, 0o600))

			n = startOnFolder(t, dir)
			_, err = fetchPattern(n.client, url)
			must(t, err)
			n.expect(t, url, true)
			if origin.Count() != 2 {
				t.Errorf("%d origin requests, want 2", origin.Count())
			}
			nodetest.Eventually(t, "the damaged file is gone", func() bool {
				_, err := os.Stat(path)
				return errors.Is(err, fs.ErrNotExist)
			})
		})
	}
}

// crashReport counts what crashRounds saw.
type crashReport struct{ bodies, hits, wrong, interrupted, leaked, overCap int64 }

// crashRounds kills a node again and again while clients fill its disk, which
// is too small for all that they ask for. After each kill a quiet start must
// leave nothing but files and records that the node counts as objects.
func crashRounds(t testing.TB, rounds int) (report crashReport) {
	const clients, names, capacity, mostRequests = 6, 20, 24 << 20, 10000
	origin, dir := startPatternOrigin(t), t.TempDir()
	flags := []string{"--memory=4MiB", fmt.Sprint("--disk=", capacity)}
	var bodies, hits, wrong atomic.Int64
	for round := range uint64(rounds) {
		n := startOnFolder(t, dir, flags...)
		var load sync.WaitGroup
		var killed atomic.Bool
		for client := range uint64(clients) {
			load.Go(func() {
				random := rand.New(rand.NewPCG(round, client))
				for i := 0; i < mostRequests && !killed.Load(); i++ {
					size, kind := []int{700, 100000, 400000, 2000000}[random.IntN(4)], []string{"sized", "chunked"}[random.IntN(2)]
					name := random.IntN(names)
					if random.IntN(2) == 0 {
						size, name = 700, random.IntN(100*names) // small misses, which share packs
					}
					switch hit, err := fetchPattern(n.client, fmt.Sprintf("%s/%d/%s%d", origin.URL, size, kind, name)); {
					case errors.Is(err, errWrongPattern):
						wrong.Add(1)
					case err != nil && !killed.Load():
						t.Errorf("round %d: %v", round, err)
						return
					case err == nil:
						if bodies.Add(1); hit {
							hits.Add(1)
						}
					}
				}
			})
		}
		enough := bodies.Load() + 150 + int64(round*37%150)
		nodetest.Eventually(t, "the load is under way", func() bool { return bodies.Load() >= enough || t.Failed() })
		killed.Store(true)
		n.crash()
		load.Wait()
		_, partial, size := objectFiles(t, dir)
		if report.interrupted += int64(len(partial)); size > capacity {
			report.overCap++
		}

		n = startOnFolder(t, dir, flags...)
		counted := n.storedObjects(t)
		n.terminate(t)
		whole, partial, _ := objectFiles(t, dir)
		held := objectsIn(t, whole)
		report.leaked += int64(len(partial) + max(held-counted, counted-held))
	}
	report.bodies, report.hits, report.wrong = bodies.Load(), hits.Load(), wrong.Load()
	return report
}

// storedObjects returns how many objects the node's metrics show.
func (n *diskNode) storedObjects(t testing.TB) (count int) {
	t.Helper()
	text, err := fetch(&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}, "http://"+n.admin+"/metrics")
	must(t, err)
	for _, match := range regexp.MustCompile(`(?m)^pcache_store_objects\{.*\} (\S+)$`).FindAllStringSubmatch(text, -1) {
		value, err := strconv.ParseFloat(match[1], 64)
		must(t, err)
		count += int(value)
	}
	return count
}

func TestKillsUnderWriteLoad(t *testing.T) {
	if report := crashRounds(t, 4); report.wrong+report.leaked+report.overCap > 0 || report.hits == 0 {
		t.Errorf("%+v", report)
	}
}
