package doctor

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/dht"
)

const maxStatusBytes = 1 << 20

// occupants says which nodes are using the folder and the admin port.
type occupants struct {
	// id is the identity that is saved in the folder, if any.
	id     dht.ID
	locked bool
	// The status of the node that answers on the admin port is in running if that
	// node uses this folder, and otherwise in stranger.
	running, stranger *admin.Status
}

func findOccupants(ctx context.Context, cfg Config) occupants {
	found := occupants{id: dht.StoredID(cfg.Node.Dir)}
	var err error
	found.locked, err = IsLocked(cfg.Node.Dir)
	status := askStatus(ctx, cfg)
	if status == nil {
		return found
	}
	// If this user may not read the folder, assume that it is in use.
	inUse := found.locked || errors.Is(err, fs.ErrPermission)
	if inUse && (status.ID == "" || found.id == "" || status.ID == found.id.String()) {
		found.running = status
	} else {
		found.stranger = status
	}
	return found
}

// IsLocked reports whether a node holds the folder. It creates nothing.
func IsLocked(dir string) (bool, error) {
	lock := flock.New(filepath.Join(dir, "lock"), flock.SetFlag(os.O_RDONLY))
	defer lock.Close()
	free, err := lock.TryRLock()
	return err == nil && !free, err
}

// askStatus returns nil unless a node answers on the admin port.
func askStatus(ctx context.Context, cfg Config) *admin.Status {
	ctx, cancel := context.WithTimeout(ctx, cfg.Timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+toDial(cfg.Node.Admin)+"/api/v1/status", nil)
	if err != nil {
		return nil
	}
	// The admin port always accepts this Host without the token. The token is not
	// sent, because another program may be listening there.
	req.Host = "localhost"
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return nil
	}
	defer resp.Body.Close()
	var status admin.Status
	if json.NewDecoder(io.LimitReader(resp.Body, maxStatusBytes)).Decode(&status) != nil {
		return nil
	}
	if _, err := netip.ParseAddrPort(status.Proxy); err != nil {
		return nil
	}
	return &status
}

// toDial returns where to reach a listener of this machine.
func toDial(listen string) string {
	host, port, _ := net.SplitHostPort(listen)
	if addr, err := netip.ParseAddr(host); host == "" || err == nil && addr.IsUnspecified() {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}

const restart = "restart the node, so that it takes these settings"

func (e *exam) checkNode(context.Context) []Finding {
	if e.running == nil {
		return []Finding{ok("none is running with these settings")}
	}
	status := e.running
	findings := []Finding{ok("running: %s, up %v, peers: %d", status.Version, time.Duration(status.UptimeSeconds)*time.Second, status.Peers)}
	if !status.Ready {
		findings = append(findings, warn("it serves, but has not joined its cluster yet").mend("see the join checks below, and the node's log"))
	}
	if (status.ID == "") != (e.Node.Secrets == nil) {
		findings = append(findings, warn("only one of the running node and these settings has a secret").mend("give the doctor the node's PCACHE_SECRET or --secret-file, or %s", restart))
	}
	return findings
}
