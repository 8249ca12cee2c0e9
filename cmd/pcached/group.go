package main

import (
	"encoding/json"
	"errors"
	"io"
	"os"

	"github.com/pcache/pcache/internal/node"
)

// groupCommand runs several nodes in one process, so that pcache-lab can fit more on a machine.
// Each line of its input is a node's arguments as a JSON list. It answers with a JSON string: the error, or "" once the node serves.
type groupCommand struct{}

// Run returns when the input ends. The nodes end with the process, as if they were killed.
func (groupCommand) Run(out io.Writer) error {
	takeHalfTheCores()
	limitGarbage()
	for requests := json.NewDecoder(os.Stdin); ; {
		var args []string
		if err := requests.Decode(&args); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		failure := ""
		if err := startInGroup(args); err != nil {
			failure = err.Error()
		}
		if err := json.NewEncoder(out).Encode(failure); err != nil {
			return err
		}
	}
}

func startInGroup(args []string) error {
	s, _, err := parse(args, os.Getenv)
	if err != nil {
		return err
	}
	cfg, err := s.nodeConfig()
	if err != nil {
		return err
	}
	s.applyLogLevel()
	cfg.Log = cfg.Log.With("node", cfg.PeerListen)
	_, err = node.Start(cfg)
	return err
}
