package cluster

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// FindPcached resolves the daemon's path. The one beside this executable comes
// first, as it was most likely built from the same source.
func FindPcached(given string) (string, error) {
	if given != "" {
		// To a user, "pcached" may well mean the file in this folder.
		if path, err := exec.LookPath("." + string(filepath.Separator) + given); err == nil && !filepath.IsAbs(given) {
			return filepath.Abs(path)
		}
		path, err := exec.LookPath(given)
		if err != nil {
			return "", fmt.Errorf("cannot run the pcached given: %w", err)
		}
		return path, nil
	}
	if self, err := os.Executable(); err == nil {
		if path, err := exec.LookPath(filepath.Join(filepath.Dir(self), "pcached")); err == nil {
			return path, nil
		}
	}
	if path, err := exec.LookPath("pcached"); err == nil {
		return path, nil
	}
	return "", errors.New("pcached is neither beside this program nor on PATH; " +
		"run `go install ./cmd/...` in the PCache source, or name it with --pcached")
}

// checkFlags refuses the flags that must differ between nodes. One value for
// all would make them collide, and hide them from the lab.
func checkFlags(flags []string) error {
	for _, flag := range flags {
		switch name, _, _ := strings.Cut(flag, "="); name {
		case "--listen", "--admin", "--peer-listen", "--dir":
			return fmt.Errorf("leave out %s: the lab gives each node its own", name)
		}
	}
	return nil
}

// arguments ends with the user's flags, since pcached takes a flag's last value.
func arguments(n *Node, join []string) []string {
	args := []string{
		"--dir", n.Dir,
		"--listen", n.Proxy,
		"--admin", n.Admin,
		"--peer-listen", n.Peer,
		"--allow-origins", "127.0.0.0/8",
	}
	if len(join) > 0 {
		args = append(args, "--join", strings.Join(join, ","))
	}
	return append(args, n.flags...)
}

// environment drops the settings that could tie a lab node to a real cluster
// or proxy, and adds the secret.
func environment(inherited []string, secret string) []string {
	kept := slices.DeleteFunc(slices.Clone(inherited), func(variable string) bool {
		name, _, _ := strings.Cut(strings.ToUpper(variable), "=")
		return strings.HasPrefix(name, "PCACHE_") || strings.HasSuffix(name, "_PROXY")
	})
	return append(kept, "PCACHE_SECRET="+secret)
}
