package test

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

// workstation is a home folder and ports of its own, where shell lines run under the usual umask.
type workstation struct {
	t           *testing.T
	home        string
	admin, peer string
	env         []string
}

func newWorkstation(t *testing.T) *workstation {
	m := &workstation{t: t, home: t.TempDir(), admin: vacantAddress(t), peer: vacantAddress(t)}
	m.env = []string{
		"PATH=" + bin + ":" + os.Getenv("PATH"), "HOME=" + m.home, "PCACHE_DISK=1MiB",
		"PCACHE_LISTEN=" + vacantAddress(t), "PCACHE_ADMIN=" + m.admin, "PCACHE_PEER_LISTEN=" + m.peer,
	}
	return m
}

func (m *workstation) shell(line string) *exec.Cmd {
	cmd := exec.Command("sh", "-c", "umask 022; exec "+line)
	cmd.Dir, cmd.Env = m.home, m.env
	return cmd
}

// run starts a line that runs a node, and wants any other to succeed.
func (m *workstation) run(line string) {
	m.t.Helper()
	cmd := m.shell(line)
	if !strings.HasPrefix(line, "pcached --") {
		output(m.t, cmd)
		return
	}
	must(m.t, cmd.Start())
	m.t.Cleanup((&daemon{Cmd: cmd}).kill)
	nodetest.Eventually(m.t, "the node is ready", func() bool { return m.shell("pcached ready").Run() == nil })
}

func readmeLines(t *testing.T, heading string) []string {
	readme, err := os.ReadFile("../README.md")
	must(t, err)
	block := regexp.MustCompile("(?s)## " + heading + "\n+```sh\n(.*?)\n```").FindSubmatch(readme)
	if block == nil {
		t.Fatalf("the README has no commands under %q", heading)
	}
	return strings.Split(string(block[1]), "\n")
}

func TestTheREADMEsStepsPass(t *testing.T) {
	first, second := newWorkstation(t), newWorkstation(t)
	first.run("pcached secret > secret.txt")
	first.run("pcached --secret-file secret.txt")
	first.run("pcached doctor --secret-file secret.txt")
	second.run("cp -p " + filepath.Join(first.home, "secret.txt") + " secret.txt")
	second.run("pcached --secret-file secret.txt --join " + first.peer)
	for _, line := range readmeLines(t, "Check a cluster") {
		second.run(strings.ReplaceAll(line, "first:4128", first.peer))
	}
	third := newWorkstation(t)
	for _, line := range readmeLines(t, "Cache packages and images") {
		third.run(line)
	}
}

func TestSecretKeepsTheServicesGroup(t *testing.T) {
	path := fileWithMode(t, "", 0o640)
	newWorkstation(t).run("pcached secret > " + path)
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o640 || info.Size() != 65 {
		t.Errorf("got %v, %v", info, err)
	}
}

// olderNode answers as an admin port that has no /ca.pem, and does not say who held a purged URL.
func olderNode(t *testing.T) (admin string) {
	server := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.URL.Path, "/api/") {
			http.NotFound(w, r)
			return
		}
		_, _ = fmt.Fprint(w, `{"url":"http://a.example/","nodes":2}`)
	})
	return strings.TrimPrefix(server.URL, "http://")
}

func TestCAPrintsTheNamedNodesCertificate(t *testing.T) {
	m, dir := newWorkstation(t), t.TempDir()
	ca := func(args string) string { return output(t, m.shell("pcached ca "+args)) }
	node := startDaemon(t, nil, "--intercept=a.example", "--dir", dir)
	want, pair := ca("--dir "+dir), filepath.Join(dir, "ca-key.pem")
	supplied := startDaemon(t, nil, "--intercept=a.example", "--ca-cert", pair, "--ca-key", pair)
	for _, args := range []string{"--admin " + node.Admin, "--admin " + supplied.Admin, "--ca-cert " + pair + " --ca-key " + pair} {
		if got := ca(args); got != want || strings.Contains(got, "PRIVATE") {
			t.Errorf("ca %s printed\n%s", args, got)
		}
	}

	plainDir := t.TempDir()
	plain := startDaemon(t, nil, "--dir", plainDir)
	for admin, why := range map[string]string{plain.Admin: "intercepts nothing", vacantAddress(t): "no node answers", olderNode(t): "its --dir"} {
		if out, err := m.shell("pcached ca --admin " + admin).CombinedOutput(); err == nil || !strings.Contains(string(out), why) {
			t.Errorf("want a failure with %q: %v, %s", why, err, out)
		}
	}
	if made, _ := os.ReadDir(m.home); len(made) > 0 {
		t.Errorf("ca made %v", made)
	}

	// A node's own folder gets its CA before the node intercepts anything, or has started.
	if made := ca("--dir " + plainDir + " --admin " + plain.Admin); made != ca("--admin "+plain.Admin) {
		t.Error("the node does not serve its folder's certificate")
	}
	var notes bytes.Buffer
	early := m.shell("pcached ca")
	early.Stderr = &notes
	if out, err := early.Output(); err != nil || string(out) != ca("") || !strings.Contains(notes.String(), "made a new CA") {
		t.Errorf("with no node: %v, %s%s", err, out, &notes)
	}
}

func TestWarningsComeAtTheStartAndInTheDoctor(t *testing.T) {
	config := fileWithMode(t, "[[rule]]\nhosts = 'files.example'\nlifetime = '1h'\n", 0o600)
	args := []string{"--intercept=pip,docker", "--config", config}
	log, err := os.ReadFile(filepath.Join(startDaemon(t, nil, args...).Dir, "log"))
	must(t, err)
	report := diagnose(t, args...)
	for _, want := range []string{"pypi", "oci", "files.example"} {
		report.passes("warn +settings .*" + want)
		if !regexp.MustCompile(`"WARN".*` + want).Match(log) {
			t.Errorf("no warning names %s:\n%s", want, log)
		}
	}
}

func TestPurgeSaysWhetherAnyNodeHeldTheURL(t *testing.T) {
	c, url := nodetest.StartCluster(t, 3), nodetest.StartOrigin(t, nodetest.Fresh()).URL+"/a"
	nodes := c.Nearest(url)
	admin, older := nodes[2].AdminAddr().String(), olderNode(t)
	purge := func(want string, args ...string) {
		t.Helper()
		if out := output(t, program(t, "pcached", append([]string{"purge"}, args...)...)); !regexp.MustCompile(want).MatchString(out) {
			t.Errorf("purge %v printed, for %q:\n%s", args, want, out)
		}
	}
	nodes[0].Get(url)
	purge(`(?s)^url .*no node held it.*not a wildcard`, "--admin", admin, url+"*")
	purge(`^purged .*\nheld +by [1-3]\nnodes +3\n$`, "--admin", admin, url)
	purge(`"nodes":3,"held":0,"unknown":0`, "--admin", admin, "--json", url)
	purge(`held +unknown`, "--admin", older, url)
	purge(`"nodes":2,"held":null,"unknown":2`, "--admin", older, "--json", url)
}
