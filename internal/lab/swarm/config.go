package swarm

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
)

const (
	// maxHosts keeps every host in one /24.
	maxHosts = 250
	maxFiles = 1000

	minRate, maxRate Rate = 0.1, 100_000
)

// Rate is a link's speed each way, in Mbit/s.
type Rate float64

func (r Rate) bytesPerSecond() float64 { return float64(r) * 1e6 / 8 }

// Config describes a run.
type Config struct {
	// Hosts have links of Rate, and SlowHosts more have links of SlowRate.
	Hosts, SlowHosts           int
	Rate, SlowRate, OriginRate Rate

	// Files of Size bytes are fetched in turn, each by every host.
	Files int
	Size  int64
	// Warm has the first host fetch each file alone, WarmPause before all ask for it.
	Warm      bool
	WarmPause time.Duration
	// HeadStart is how long before the fast hosts the slow ones ask.
	HeadStart time.Duration
	// WaitSlow lets the slow hosts finish. Otherwise they are cancelled once the fast ones have.
	WaitSlow bool
	// Timeout bounds one download.
	Timeout time.Duration

	// Libtorrent runs BitTorrent peers in place of pcached, with the origin as their seed.
	Libtorrent bool
	// Pcached is the daemon's path, as cluster.FindPcached takes it.
	Pcached string
	// Flags follow the lab's own on every daemon's command line.
	Flags []string
	// Keep names a folder in which to leave the logs.
	Keep string

	// Notef is told of progress and warnings. Run requires it.
	Notef func(format string, args ...any)
}

// Check reports the first setting that makes no sense.
func (c Config) Check() error {
	switch {
	case c.Hosts < 1 || c.SlowHosts < 0 || c.SlowHosts > maxHosts-c.Hosts:
		return fmt.Errorf("there must be at least 1 fast host, and at most %d hosts in all", maxHosts)
	case !c.Rate.valid() || !c.OriginRate.valid() || !c.SlowRate.valid():
		return fmt.Errorf("a rate must be from %v to %v Mbit/s", minRate, maxRate)
	case c.Files < 1 || c.Files > maxFiles:
		return fmt.Errorf("there must be from 1 to %d files", maxFiles)
	case c.Size < 1 || c.Size > origin.MaxSize:
		return errors.New("a file's size must be from 1 byte to 1 TiB")
	case c.Timeout <= 0 || c.HeadStart < 0 || c.WarmPause < 0:
		return errors.New("the timeout must be above 0, and the head start and the pause at least 0")
	case c.SlowHosts == 0 && (c.HeadStart > 0 || c.WaitSlow):
		return errors.New("there is no slow host to ask first or to wait for; add --slow-hosts")
	case c.Libtorrent && len(c.Flags) > 0:
		return errors.New("--libtorrent runs no pcached to pass flags to")
	}
	for _, flag := range c.Flags {
		switch name, _, _ := strings.Cut(flag, "="); name {
		case "--listen", "--admin", "--peer-listen", "--advertise", "--join", "--dir":
			return fmt.Errorf("leave out %s: the lab gives each daemon its own", name)
		}
	}
	return nil
}

func (r Rate) valid() bool { return r >= minRate && r <= maxRate }

// file returns the one that is fetched i-th, from 0.
func (c Config) file(i int) origin.Object {
	return origin.Object{Name: fmt.Sprint("file-", i+1), Size: c.Size}
}
