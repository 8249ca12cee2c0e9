package node

import (
	"errors"
	"fmt"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/mirror"
	"github.com/pcache/pcache/internal/proxy"
	"github.com/pcache/pcache/internal/remedy"
)

// Reload applies the rules, hosts, guards, limits and secrets of cfg, and ignores the rest. After an error nothing has changed.
func (n *Node) Reload(cfg Config) error {
	if (cfg.Secrets == nil) != (n.overlay == nil) {
		return errors.New("giving a node its first secret, or taking its last, needs a restart")
	}
	cfg.Dir = n.cfg.Dir
	if err := cfg.loadAuthority(); err != nil {
		return err
	}
	n.current.Store(&cfg)
	n.origins.Reload(cfg.AllowOrigins, cfg.OriginTimeout)
	n.core.Cache.Reload(cfg.forCache())
	n.core.Holdings.Router.Server.LimitUploads(cfg.UploadLimit)
	n.proxy.Mirror.Reload(cfg.forMirror())
	n.proxy.Reload(cfg.forProxy())
	n.inventory.ShareHosts.Store(cfg.ShareHosts)
	if n.overlay != nil {
		n.overlay.SetSecrets(cfg.Secrets)
	}
	return nil
}

func (cfg *Config) loadAuthority() (err error) {
	if cfg.Authority == nil && cfg.Rules.InterceptsAny() {
		if cfg.Authority, err = authority.Own(cfg.Dir); err != nil {
			return fmt.Errorf("--intercept needs a CA: %w", err)
		}
	}
	return nil
}

func (cfg *Config) forCache() cache.Settings {
	return cache.Settings{Rules: cfg.Rules.Mirroring(cfg.Mirror), Offline: cfg.Offline}
}

func (cfg *Config) forMirror() mirror.Settings {
	return mirror.Settings{Registries: cfg.Mirror, CredentialsFrom: cfg.MirrorCredentialsFrom, Ports: cfg.TunnelPorts}
}

func (cfg *Config) forProxy() proxy.Settings {
	return proxy.Settings{
		Rules: cfg.Rules, Authority: cfg.Authority, Clients: cfg.AllowClients, TunnelPorts: cfg.TunnelPorts,
		MaxConnections: cfg.MaxConnections, HeaderTimeout: cfg.HeaderTimeout, IdleTimeout: cfg.IdleTimeout,
	}
}

func (n *Node) adminSettings() admin.Settings {
	cfg := n.current.Load()
	return admin.Settings{Token: cfg.AdminToken, Settings: remedy.Settings{Rules: cfg.Rules, Memory: n.cfg.Memory, Disk: n.cfg.Disk}}
}
