package swarm

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/lab/cluster"
)

// toolTimeout bounds one run of ip or tc.
const toolTimeout = 30 * time.Second

// network is a layout that exists.
type network struct {
	layout
	made []string // the namespaces to remove
}

// checkMachine reports why no network can be made here.
func checkMachine() error {
	if runtime.GOOS != "linux" {
		return errors.New("swarm needs Linux, for its network namespaces")
	}
	if os.Geteuid() != 0 {
		return errors.New("swarm must run as root, to make network namespaces")
	}
	for _, program := range []string{"ip", "tc"} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%s is not on PATH; run `apt-get install iproute2`", program)
		}
	}
	return nil
}

func newNetwork(ctx context.Context, cfg Config) (*network, error) {
	// Containers may share the namespaces' folder and repeat a process id.
	prefix := fmt.Sprintf("pcache-%d-%s-", os.Getpid(), strings.ToLower(rand.Text()[:6]))
	n := &network{layout: newLayout(cfg, prefix)}
	if err := n.build(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("make the network: %w", err), n.remove())
	}
	return n, nil
}

func (n *network) build(ctx context.Context) error {
	namespaces := []string{n.bridge}
	for _, m := range n.machines() {
		namespaces = append(namespaces, m.namespace)
	}
	for _, name := range namespaces {
		if err := runTool("", "ip", "netns", "add", name); err != nil {
			return err
		}
		n.made = append(n.made, name)
	}
	for _, b := range n.batches() {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := runTool(b.input(), b.program, "-netns", b.namespace, "-batch", "-"); err != nil {
			return err
		}
	}
	return nil
}

// remove deletes the namespaces, and with them their links and queues.
func (n *network) remove() (err error) {
	for _, name := range n.made {
		err = errors.Join(err, runTool("", "ip", "netns", "delete", name))
	}
	return err
}

// runTool is out of Ctrl-C's reach, so that no namespace is left half made or half removed.
func runTool(input, program string, args ...string) error {
	var output bytes.Buffer
	cmd := cluster.Command(program, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &output, &output
	err := cmd.Start()
	if err == nil {
		defer time.AfterFunc(toolTimeout, func() { _ = cmd.Process.Kill() }).Stop()
		err = cmd.Wait()
	}
	if err != nil {
		return fmt.Errorf("%s: %w: %s", cmd, err, bytes.TrimSpace(output.Bytes()))
	}
	return nil
}

// command returns one that runs on m. As ip replaces itself with the program, signals reach that directly.
func (m machine) command(path string, args ...string) *exec.Cmd {
	return cluster.Command("ip", append([]string{"netns", "exec", m.namespace, path}, args...)...)
}

// transport makes a new connection from m for each request.
func (m machine) transport() *http.Transport {
	return &http.Transport{DisableKeepAlives: true, DisableCompression: true, DialContext: m.dial}
}

// dial takes only IP addresses, for which the socket is made on the calling thread.
func (m machine) dial(ctx context.Context, network, address string) (net.Conn, error) {
	return inNamespace(m.namespace, func() (net.Conn, error) {
		return (&net.Dialer{Timeout: askTimeout}).DialContext(ctx, network, address)
	})
}
