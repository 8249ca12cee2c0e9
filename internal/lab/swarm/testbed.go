package swarm

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
)

const webPort = 80

// testbed is all that a run sets up and must take down.
type testbed struct {
	*network
	cfg      Config
	web      *origin.Server
	dir      string // for stores and downloads, and never kept
	programs programs
}

// open leaves what it has made to close, even if it fails.
func (t *testbed) open(ctx context.Context) (err error) {
	if t.dir, err = os.MkdirTemp("", "pcache-lab-swarm-"); err != nil {
		return err
	}
	t.programs.logs = t.dir
	if t.cfg.Keep != "" {
		if err = os.MkdirAll(t.cfg.Keep, 0o750); err == nil {
			t.programs.logs, err = os.MkdirTemp(t.cfg.Keep, time.Now().Format("pcache-lab-20060102-150405-"))
		}
		if err != nil {
			return fmt.Errorf("make a folder for the logs: %w", err)
		}
		t.cfg.Notef("keeping logs in %s", t.programs.logs)
	}
	if t.network, err = newNetwork(ctx, t.cfg); err != nil {
		return err
	}
	t.cfg.Notef("made the namespaces %s to %s", t.hosts[0].namespace, t.hosts[len(t.hosts)-1].name)
	t.web, err = inNamespace(t.origin.namespace, func() (*origin.Server, error) { return origin.Start(t.origin.address(webPort)) })
	return err
}

// close also reports a program that had exited unasked.
func (t *testbed) close() error {
	err := t.programs.err()
	t.programs.stop()
	if t.web != nil {
		err = errors.Join(err, t.web.Close())
	}
	if t.network != nil {
		err = errors.Join(err, t.remove())
	}
	return errors.Join(err, os.RemoveAll(t.dir))
}
