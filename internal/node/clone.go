package node

import (
	"os"

	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/dht"
)

// ClonedCA returns the path of the CA in a node's folder if it is older than
// the node's last meeting with a clone, which then has its key too.
func ClonedCA(dir string) (path string, cloned bool) {
	path = authority.Path(dir)
	info, err := os.Stat(path)
	return path, err == nil && info.ModTime().Before(dht.ClonedAt(dir))
}

// warnOfSharedCA leaves the CA as it is, since a new one would undo the clients' trust.
func (n *Node) warnOfSharedCA() {
	path := authority.Path(n.cfg.Dir)
	if _, err := os.Stat(path); err == nil {
		n.cfg.Log.Warn("this node keeps its CA, so clones of its folder share the CA's key; for a CA of its own, delete the file, restart, and have clients trust the new one", "file", path)
	}
}
