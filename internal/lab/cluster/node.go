package cluster

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
)

// A node's log is quoted in errors up to these limits.
const (
	tailBytes = 4 << 10
	tailLines = 15
)

// Node is one pcached. Its fields stay the same across restarts.
type Node struct {
	// Index numbers the nodes from 0, in the order of their first start.
	Index int
	// Proxy, Admin and Peer are its addresses, as host:port.
	Proxy, Admin, Peer string
	// Dir is its --dir, and Log the file that holds its output.
	Dir, Log string

	flags   []string
	group   *group // nil if it has a process of its own
	admin   *http.Client
	joined  atomic.Bool // it has been ready once, so its addresses are final
	process atomic.Pointer[process]
}

func (n *Node) String() string { return fmt.Sprintf("node %d", n.Index) }

// Pid returns the id of the node's latest process.
func (n *Node) Pid() int { return n.process.Load().cmd.Process.Pid }

// Kill ends the node with no chance to drain, and waits until it is gone.
func (n *Node) Kill() {
	if p := n.process.Load(); p != nil {
		p.kill()
	}
}

// Freeze suspends the node like a sleeping laptop: its connections stay open
// and nothing answers. It is not supported on Windows.
func (n *Node) Freeze() error { return n.process.Load().setFrozen(true) }

// Thaw resumes a frozen node.
func (n *Node) Thaw() error { return n.process.Load().setFrozen(false) }

func (n *Node) live() bool {
	p := n.process.Load()
	return !p.exited() && !p.frozen.Load()
}

// Err is nil unless the node exited unasked. It then quotes the end of the log.
func (n *Node) Err() error {
	p := n.process.Load()
	if !p.exited() || p.dismissed.Load() {
		return nil
	}
	return fmt.Errorf("%v exited early (%v)%s", n, p.cmd.ProcessState, n.logTail())
}

func (n *Node) logTail() string { return logTail(n.Log) }

// logTail returns a log's last lines, worded to follow an error message.
func logTail(path string) string {
	text, err := readEnd(path, tailBytes)
	if err != nil {
		return fmt.Sprintf("; its log is unreadable: %v", err)
	}
	if text = strings.TrimSpace(text); text == "" {
		return "; its log is empty"
	}
	lines := strings.Split(text, "\n")
	return "; its log ends:\n  " + strings.Join(lines[max(len(lines)-tailLines, 0):], "\n  ")
}

func readEnd(path string, limit int64) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return "", err
	}
	end, err := io.ReadAll(io.NewSectionReader(file, max(info.Size()-limit, 0), limit))
	return string(end), err
}
