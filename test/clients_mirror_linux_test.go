//go:build clients

package test

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/mirror"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
)

const (
	publicImage, privateImage = "team/app", "private/app"
	layerBytes                = 12 << 20

	// A runtime's host has its own network, with its node and the way out at these addresses.
	hostMirror, hostGateway = "127.0.0.1:3128", "127.0.0.1:8080"
)

// pushToHub moves the tag latest to a new image, and returns the digest of its config, in hex.
func pushToHub(t *testing.T, hub *nodetest.Hub, repository string) string {
	const oci = "application/vnd.oci.image."
	describe := func(kind, digest string, content []byte) jsonObject {
		return jsonObject{"mediaType": oci + kind, "digest": digest, "size": len(content)}
	}
	layer := tarballOf(t, map[string]string{"data": noise(layerBytes)})
	unpacked, err := gzip.NewReader(bytes.NewReader(layer))
	must(t, err)
	archive, err := io.ReadAll(unpacked)
	must(t, err)
	config := jsonOf(t, jsonObject{
		"os": runtime.GOOS, "architecture": runtime.GOARCH, "config": jsonObject{},
		"rootfs": jsonObject{"type": "layers", "diff_ids": []string{"sha256:" + sha256Of(archive)}},
	})
	manifest := jsonOf(t, jsonObject{
		"schemaVersion": 2, "mediaType": oci + "manifest.v1+json",
		"config": describe("config.v1+json", hub.PutBlob(repository, config), config),
		"layers": []any{describe("layer.v1.tar+gzip", hub.PutBlob(repository, layer), layer)},
	})
	entry := describe("manifest.v1+json", hub.PutManifest(repository, oci+"manifest.v1+json", manifest), manifest)
	entry["platform"] = jsonObject{"os": runtime.GOOS, "architecture": runtime.GOARCH}
	index := jsonOf(t, jsonObject{"schemaVersion": 2, "mediaType": oci + "index.v1+json", "manifests": []any{entry}})
	hub.PutManifest(repository, oci+"index.v1+json", index, "latest")
	return sha256Of(config)
}

// runtimeHost is a machine with a container runtime. It has its own network, processes and
// system folders, so it reaches only its node and the hub, and leaves this machine's runtimes alone.
type runtimeHost struct {
	*machine
	// inside takes work for the thread that is in the host's network.
	inside chan func()
}

// startRuntimeHost needs root. The host's mirror is the node at this address, or down if that is empty.
func startRuntimeHost(t *testing.T, hub *nodetest.Hub, mirror string) *runtimeHost {
	h := &runtimeHost{newMachine(t, "HTTPS_PROXY=http://"+hostGateway), make(chan func())}
	h.env = append(h.env, "PATH=/usr/sbin:/usr/bin:/sbin:/bin:"+os.Getenv("PATH"), "SSL_CERT_FILE="+saveFile(t, h.home, "hub.crt", hub.CA))
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with this goroutine
		for work := range h.inside {
			work()
		}
	}()
	t.Cleanup(func() { close(h.inside) })
	h.do(func() error { return syscall.Unshare(syscall.CLONE_NEWNET) })
	h.do(h.command("ip", "link", "set", "lo", "up").Run)
	h.relay(hostGateway, strings.TrimPrefix(hub.Proxy, "http://"))
	if mirror != "" {
		h.relay(hostMirror, mirror)
	}
	return h
}

func (h *runtimeHost) do(work func() error) {
	h.t.Helper()
	done := make(chan error)
	h.inside <- func() { done <- work() }
	must(h.t, <-done)
}

// relay leads an address of the host to one of this machine.
func (h *runtimeHost) relay(inner, outer string) {
	var listener net.Listener
	h.do(func() (err error) {
		listener, err = net.Listen("tcp", inner)
		return err
	})
	h.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go nodetest.Splice(conn, outer)
		}
	}()
}

// script runs shell commands on the host. Whatever they start ends with them.
func (h *runtimeHost) script(commands string) (out string, err error) {
	const setUp = `for folder in /run /var/lib /var/tmp /opt /dev/shm /etc/docker /etc/containerd /etc/containers /etc/cni; do
	[ ! -d $folder ] || mount -t tmpfs tmpfs $folder
done
await() { until "$@" >/dev/null 2>&1; do kill -0 $! || { cat daemon.log; exit 1; }; sleep 0.05; done; }
`
	cmd := h.command("unshare", "--mount", "--pid", "--kill-child", "--mount-proc", "sh", "-ec", setUp+commands)
	var output bytes.Buffer
	cmd.Stdout, cmd.Stderr = &output, &output
	h.do(cmd.Start)
	err = cmd.Wait()
	return output.String(), err
}

// A puller sets up a runtime as docs/mirror.md says, pulls a repository's latest image with a login
// or none, and prints something that names the image's config. Every runtime verifies what it pulls.
type puller func(h *runtimeHost, repository, login string) (string, error)

func pullWithContainerd(h *runtimeHost, repository, login string) (string, error) {
	saveFile(h.t, h.home, "certs.d/docker.io/hosts.toml", documented(h.t, "mirror.md", "[host."))
	saveFile(h.t, h.home, "containerd.toml", "version = 2\ndisabled_plugins = ['io.containerd.grpc.v1.cri']\n")
	if login != "" {
		login = "--user " + login
	}
	return h.script(fmt.Sprintf(`containerd --config containerd.toml >daemon.log 2>&1 &
await test -S /run/containerd/containerd.sock
ctr images pull --snapshotter native --hosts-dir certs.d %s docker.io/%s:latest >/dev/null
ctr content ls --quiet`, login, repository))
}

// containersSetUp returns the commands that configure podman and skopeo.
func containersSetUp(h *runtimeHost, login string) string {
	saveFile(h.t, h.home, "containers/registries.conf", documented(h.t, "mirror.md", "[[registry.mirror]]"))
	saveFile(h.t, h.home, "containers/policy.json", `{"default":[{"type":"insecureAcceptAnything"}]}`) // the image is not signed
	auths := jsonObject{}
	if login != "" {
		auths[hostMirror+"/docker.io"] = jsonObject{"auth": base64.StdEncoding.EncodeToString([]byte(login))}
	}
	saveFile(h.t, h.home, "auth.json", jsonOf(h.t, jsonObject{"auths": auths}))
	return "cp containers/* /etc/containers; export REGISTRY_AUTH_FILE=auth.json\n"
}

func pullWithSkopeo(h *runtimeHost, repository, login string) (string, error) {
	return h.script(containersSetUp(h, login) + "skopeo copy docker://docker.io/" + repository + ":latest dir:/run/image; ls /run/image")
}

func pullWithPodman(h *runtimeHost, repository, login string) (string, error) {
	return h.script(containersSetUp(h, login) + "podman --storage-driver vfs --cgroup-manager cgroupfs --events-backend none pull docker.io/" + repository)
}

func pullWithDockerd(h *runtimeHost, repository, login string) (string, error) {
	saveFile(h.t, h.home, "daemon.json", documented(h.t, "mirror.md", "registry-mirrors"))
	if login != "" {
		auth := jsonObject{"auth": base64.StdEncoding.EncodeToString([]byte(login))}
		saveFile(h.t, h.home, ".docker/config.json", jsonOf(h.t, jsonObject{"auths": jsonObject{"https://index.docker.io/v1/": auth}}))
	}
	return h.script(fmt.Sprintf(`dockerd --config-file daemon.json --storage-driver vfs --bridge none --iptables=false >daemon.log 2>&1 &
await docker version
docker pull %s
docker images --quiet --no-trunc`, repository))
}

// documented returns the block of code in a page that has some text.
func documented(t *testing.T, page, text string) string {
	content, err := os.ReadFile(filepath.Join("..", "docs", page))
	must(t, err)
	for i, block := range strings.Split(string(content), "```") {
		if _, code, _ := strings.Cut(block, "\n"); i%2 == 1 && strings.Contains(code, text) {
			return code
		}
	}
	t.Fatalf("%s has no example with %s", page, text)
	return ""
}

// directPulls counts the requests for images that did not come from a node.
func directPulls(hub *nodetest.Hub) (count int) {
	for _, r := range slices.Concat(hub.Requests(rules.DockerHub), hub.Requests(nodetest.HubStorage)) {
		if r.Header["Via"] == nil {
			count++
		}
	}
	return count
}

// checkMirrorClient is what every runtime must do.
func checkMirrorClient(t *testing.T, pull puller, sendsLogin bool) {
	hub := nodetest.StartHub(t)
	c := nodetest.StartCluster(t, 2, hub.Reached, nodetest.Mirroring(t, "docker.io"))
	hosts := []*runtimeHost{startRuntimeHost(t, hub, c.Nodes[0].ProxyAddr().String()), startRuntimeHost(t, hub, c.Nodes[1].ProxyAddr().String())}
	pulled := func(h *runtimeHost, repository, login, config string) (sent int64) {
		t.Helper()
		before := hub.Sent.Load()
		if out, err := pull(h, repository, login); err != nil || !strings.Contains(out, config) {
			t.Fatalf("%s with login %q: %v, want the image %s:\n%s", repository, login, err, config, out)
		}
		return hub.Sent.Load() - before
	}
	shared := func(repository, login string) {
		t.Helper()
		config := pushToHub(t, hub, repository)
		first, second := pulled(hosts[0], repository, login, config), pulled(hosts[1], repository, login, config)
		t.Logf("%s: the registry sent %d bytes for the first node, and %d for the second", repository, first, second)
		if first < layerBytes || second*100 > first || directPulls(hub) > 0 {
			t.Errorf("want under 1%% for the second node, and no direct requests; there were %d", directPulls(hub))
		}
		slices.Reverse(hosts)
	}
	shared(publicImage, "")
	shared(publicImage, "") // the tag has moved
	if sendsLogin {
		shared(privateImage, nodetest.HubLogin)
	} else {
		pulled(hosts[0], privateImage, nodetest.HubLogin, pushToHub(t, hub, privateImage))
	}

	before := c.Metric("pcache_response_bytes_total")
	for i, login := range []string{"", "alice:wrong"} {
		if out, err := pull(startRuntimeHost(t, hub, c.Nodes[i].ProxyAddr().String()), privateImage, login); err == nil || !refusedPull.MatchString(out) {
			t.Errorf("the private image with login %q: %v\n%s", login, err, out)
		}
	}
	if sent := c.Metric("pcache_response_bytes_total") - before; sent > 1000 {
		t.Errorf("refused clients were sent %v bytes", sent)
	}

	nodeIsDown := startRuntimeHost(t, hub, "")
	pulled(nodeIsDown, publicImage, "", pushToHub(t, hub, publicImage))
}

var refusedPull = regexp.MustCompile(`(?i)unauthorized|denied|invalid username`)

func TestMirrorContainerd(t *testing.T) { checkMirrorClient(t, pullWithContainerd, true) }
func TestMirrorSkopeo(t *testing.T)     { checkMirrorClient(t, pullWithSkopeo, true) }
func TestMirrorPodman(t *testing.T)     { checkMirrorClient(t, pullWithPodman, true) }
func TestMirrorDockerd(t *testing.T)    { checkMirrorClient(t, pullWithDockerd, false) }

// Each runtime asks for a tag in its own way, so offline each pulls what another has fetched.
func TestMirrorOffline(t *testing.T) {
	const bySkopeo, byContainerd, warmed = "team/skopeo", "team/containerd", "team/warmed"
	hub := nodetest.StartHub(t)
	c := nodetest.StartCluster(t, 2, hub.Reached, nodetest.Mirroring(t, "docker.io"), func(cfg *node.Config) { cfg.Offline = time.Hour })
	configs := map[string]string{}
	for _, repository := range []string{bySkopeo, byContainerd, warmed, privateImage} {
		configs[repository] = pushToHub(t, hub, repository)
	}
	pulled := func(h *runtimeHost, pull puller, repository, login string) {
		t.Helper()
		if out, err := pull(h, repository, login); err != nil || !strings.Contains(out, configs[repository]) {
			t.Errorf("%s: %v, want the image %s:\n%s", repository, err, configs[repository], out)
		}
	}
	online := startRuntimeHost(t, hub, c.Nodes[0].ProxyAddr().String())
	pulled(online, pullWithSkopeo, bySkopeo, "")
	pulled(online, pullWithContainerd, byContainerd, "")
	pulled(online, pullWithSkopeo, privateImage, nodetest.HubLogin)
	output(t, program(t, "pcached", "warm", "--admin", c.Nodes[0].AdminAddr().String(), warmed))

	newcomer := c.Add()
	c.Settle()
	hub.Stop()
	offline := startRuntimeHost(t, hub, newcomer.ProxyAddr().String())
	for _, client := range []struct {
		pull       puller
		repository string
	}{{pullWithContainerd, bySkopeo}, {pullWithDockerd, bySkopeo}, {pullWithPodman, byContainerd}, {pullWithSkopeo, byContainerd}} {
		pulled(offline, client.pull, client.repository, "")
		pulled(offline, client.pull, warmed, "")
	}
	for _, repository := range []string{bySkopeo, byContainerd, warmed} {
		got := newcomer.Pull("/v2/"+repository+"/manifests/latest", "Accept: "+mirror.AnyManifest).CacheStatus()
		if !strings.Contains(got, "ttl=-") || !strings.Contains(got, "detail=offline") {
			t.Errorf("the tag of %s is not a stale last copy: %s", repository, got)
		}
	}
	// Even the node that holds the private image refuses the login that fetched it.
	if out, err := pullWithSkopeo(online, privateImage, nodetest.HubLogin); err == nil || !strings.Contains(out, "502") {
		t.Errorf("the private image: %v\n%s", err, out)
	}
}
