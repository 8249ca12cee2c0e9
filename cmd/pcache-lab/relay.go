package main

import (
	"context"
	"net"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/lab/relay"
)

type relayCommand struct {
	Name  string   `arg:"" help:"A name with any number of addresses."`
	Ports []uint16 `arg:"" help:"The ports to listen on, on every interface, and to pass on to."`
}

// Run relays until interrupted.
func (c *relayCommand) Run(ctx context.Context) error {
	r := &relay.Relay{Name: c.Name, Lookup: net.DefaultResolver.LookupHost}
	ports, ctx := errgroup.WithContext(ctx)
	for _, number := range c.Ports {
		ports.Go(func() error {
			port := strconv.Itoa(int(number))
			listener, err := net.Listen("tcp", ":"+port)
			if err != nil {
				return err
			}
			return r.Serve(ctx, listener, port)
		})
	}
	return ports.Wait()
}
