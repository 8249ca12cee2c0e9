package bench

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"text/template"

	"github.com/pcache/pcache/internal/lab/cluster"
)

// configs has a folder of templates for each peer.
//
//go:embed config
var configs embed.FS

// peers says what to run, and which Debian package has it.
var peers = map[string]struct{ program, debian string }{
	squid:         {"squid", "squid-openssl"},
	trafficServer: {"traffic_server", "trafficserver"},
	nginx:         {"nginx", "nginx-light"},
}

// settings fills the templates.
type settings struct {
	Dir, Port, Origin        string
	Memory, Largest, DiskMiB int
	// Secure is the folder of the certificates, if the work is over HTTPS.
	Secure string
}

// findPeer also looks where a user's PATH does not.
func findPeer(proxy string) (string, error) {
	if path, err := exec.LookPath(peers[proxy].program); err == nil {
		return path, nil
	}
	return exec.LookPath("/usr/sbin/" + peers[proxy].program)
}

func checkInstalled(chosen []work) error {
	var missing []string
	for _, w := range chosen {
		for _, s := range w.sides {
			peer, isPeer := peers[s.proxy]
			if !isPeer || slices.Contains(missing, peer.debian) {
				continue
			}
			if _, err := findPeer(s.proxy); err != nil {
				missing = append(missing, peer.debian)
			}
		}
	}
	if len(missing) > 0 {
		return fmt.Errorf("proxies are missing; run `apt-get install --no-install-recommends %s`, or leave them out of --proxies", strings.Join(missing, " "))
	}
	return nil
}

// peerCommand sets a peer up in dir, and returns the command that runs it in the foreground.
func (s *stage) peerCommand(proxy string, v *server, dir string) (*exec.Cmd, error) {
	path, err := findPeer(proxy)
	if err != nil {
		return nil, err
	}
	_, port, _ := net.SplitHostPort(v.addr)
	// The sizes of the stores are pcached's defaults.
	values := settings{Dir: dir, Port: port, Origin: hostOf(v.origin.URL), Memory: 256 * mib, Largest: 128 * mib, DiskMiB: 10 << 10}
	if s.secure != nil {
		values.Secure = s.secure.dir
	}
	if err := writeConfig(proxy, values); err != nil {
		return nil, err
	}
	command := func(args ...string) (*exec.Cmd, error) {
		cmd := cluster.Command(path, args...)
		cmd.Dir = dir
		return cmd, dropRoot(cmd)
	}
	switch proxy {
	case nginx:
		return command("-p", dir, "-c", "nginx.conf", "-e", "stderr")
	case trafficServer:
		return command("--run-root=" + dir)
	}
	// The name keeps its shared memory apart from any other Squid's.
	args := []string{"-N", "-F", "-d", "1", "-n", "bench" + port, "-f", filepath.Join(dir, "squid.conf")}
	format, err := command(append(args, "-z")...)
	if err != nil {
		return nil, err
	}
	if output, err := format.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("make its cache's folders: %w\n%s", err, output)
	}
	return command(args...)
}

func writeConfig(proxy string, s settings) error {
	files, err := template.ParseFS(configs, "config/"+proxy+"/*")
	if err != nil {
		return err
	}
	for _, file := range files.Templates() {
		var text bytes.Buffer
		if err := file.Execute(&text, s); err != nil {
			return err
		}
		if err := writeForAll(filepath.Join(s.Dir, file.Name()), text.Bytes()); err != nil {
			return err
		}
	}
	return nil
}

// writeForAll ignores the umask, since a peer may run as another user.
func writeForAll(path string, content []byte) error {
	return errors.Join(os.WriteFile(path, content, 0o644), os.Chmod(path, 0o644))
}
