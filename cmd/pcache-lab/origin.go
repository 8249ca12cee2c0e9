package main

import (
	"context"
	"errors"

	"github.com/pcache/pcache/internal/lab/origin"
)

type originCommand struct {
	Listen string `help:"Where to listen; port 0 picks a free one." default:"127.0.0.1:8080" placeholder:"ADDR"`
}

// Run serves until interrupted.
func (c *originCommand) Run(ctx context.Context, l *lab) error {
	server, err := origin.Start(c.Listen)
	if err != nil {
		return err
	}
	started := struct {
		Origin  string `json:"origin"`
		Example string `json:"example"`
	}{server.URL, exampleURL(server)}
	if err = l.print(started, table{{"Origin", started.Origin}, {"An object", started.Example}}); err == nil {
		<-ctx.Done()
		stats := server.Stats()
		l.notef("served %s requests, %s", count(stats.Requests), size(stats.Bytes))
	}
	return errors.Join(err, server.Close())
}

func exampleURL(server *origin.Server) string {
	return origin.Object{Name: "hello", Size: 1024}.URL(server.URL)
}
