package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/alecthomas/kong"
)

// sources gives a flag that is not on the command line its value from the
// environment, or else from the config file.
type sources struct {
	getenv func(string) string
	file   *configFile
	// places says where each value came from, by flag.
	places map[string]string
}

func envName(flag string) string {
	return "PCACHE_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// variable returns a flag's environment variable, without the line end that
// one read from a file may bring.
func (s *sources) variable(flag string) string { return strings.TrimSpace(s.getenv(envName(flag))) }

// Validate is part of kong.Resolver.
func (*sources) Validate(*kong.Application) error { return nil }

// Resolve is part of kong.Resolver.
func (s *sources) Resolve(ctx *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
	if s.places == nil {
		s.places = map[string]string{}
		if err := s.readFile(ctx); err != nil {
			return nil, &fileError{err}
		}
	}
	if flag.Name == "help" || flag.Name == "json" {
		return nil, nil
	}
	// An empty variable is how compose files and shells say "not set".
	if value := s.variable(flag.Name); value != "" {
		s.places[flag.Name] = envName(flag.Name)
		return value, nil
	}
	if s.file != nil {
		if entry, ok := s.file.entries[flag.Name]; ok {
			s.places[flag.Name] = s.file.place(entry.line)
			return entry.value, nil
		}
	}
	return nil, nil
}

func (s *sources) readFile(ctx *kong.Context) (err error) {
	path := s.variable("config")
	var keys []string
	for _, flag := range ctx.Model.Flags {
		switch flag.Name {
		case "config":
			if given, _ := ctx.FlagValue(flag).(string); given != "" {
				path = given
			}
		case "help":
		default:
			keys = append(keys, flag.Name)
		}
	}
	if path != "" {
		s.file, err = readConfigFile(path, keys)
	}
	return err
}

func (s *sources) fromFile(flag string) bool {
	place, ok := s.places[flag]
	return ok && place != envName(flag)
}

// fileError is about the config file as a whole, and not the flag that kong was resolving.
type fileError struct{ error }

// explain adds to a flag's error where its value came from.
func (s *sources) explain(err error) error {
	if whole, ok := errors.AsType[*fileError](err); ok {
		return fmt.Errorf("--config: %w", whole.error)
	}
	for flag, place := range s.places {
		if text := err.Error(); strings.HasPrefix(text, "--"+flag+":") || strings.HasPrefix(text, "--"+flag+" ") {
			return fmt.Errorf("%w (from %s)", err, place)
		}
	}
	return err
}
