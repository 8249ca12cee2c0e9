package main

import (
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/pcache/pcache/internal/node"
)

// reloadable lists the flags that node.Reload applies, and the log's level. Rules are reloaded too.
var reloadable = []string{
	"admin-token", "offline", "log-level", "secret-file", "upload-limit", "share-hosts", "intercept", "mirror", "ca-cert", "ca-key",
	"allow-clients", "allow-origins", "mirror-credentials-from", "tunnel-ports", "max-connections", "header-timeout", "idle-timeout", "origin-timeout",
}

// reload reads the files that the node was started with again. If any is faulty, nothing changes.
func reload(n *node.Node, started *kong.Context, getenv func(string) string, first *node.Config) {
	log := first.Log
	s, now, err := parse(started.Args, getenv)
	var cfg node.Config
	if err == nil {
		cfg, err = s.nodeConfig()
	}
	if err == nil {
		err = n.Reload(cfg)
	}
	if err != nil {
		log.Error("cannot reload, so the settings stay as they were", "error", err)
		return
	}
	cfg.Log = log
	s.logWarnings(&cfg)
	changed := needingRestart(started, now)
	if !slices.Contains(changed, "--origin-ca") && !cfg.OriginRoots.Equal(first.OriginRoots) {
		changed = append(changed, "--origin-ca") // its file
	}
	if len(changed) > 0 {
		log.Warn("these settings have changed, but need a restart", "settings", strings.Join(changed, " "))
	}
	log.Info("reloaded")
	s.applyLogLevel()
}

func needingRestart(started, now *kong.Context) (flags []string) {
	for i, flag := range started.Model.Flags {
		if !slices.Contains(reloadable, flag.Name) && !reflect.DeepEqual(flag.Target.Interface(), now.Model.Flags[i].Target.Interface()) {
			flags = append(flags, "--"+flag.Name)
		}
	}
	return flags
}
