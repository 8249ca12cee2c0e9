package replay

import (
	"context"
	"fmt"
	"net"
	"slices"
	"time"
)

// followEvery is how often a name is resolved again.
const followEvery = 5 * time.Second

// Follow fills the set with the addresses of name:port, and keeps it so until
// ctx ends. While the name fails to resolve, the last addresses stay.
func (p *Proxies) Follow(ctx context.Context, address string, lookup func(ctx context.Context, host string) ([]string, error)) error {
	name, port, err := net.SplitHostPort(address)
	if err != nil {
		return fmt.Errorf("%q: write name:port", address)
	}
	refresh := func() error {
		addrs, err := lookup(ctx, name)
		if err != nil {
			return err
		}
		for i, host := range addrs {
			addrs[i] = net.JoinHostPort(host, port)
		}
		slices.Sort(addrs) // so that a seed deals the same way whatever the resolver's order
		return p.Replace(addrs)
	}
	if err := refresh(); err != nil {
		return err
	}
	go func() {
		for Sleep(ctx, followEvery) == nil {
			_ = refresh() // the next try may do better
		}
	}()
	return nil
}
