package main

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/alecthomas/kong"
)

// sources gives a flag that is not on the command line its value from the
// environment, or else from the config file.
type sources struct {
	getenv func(string) string
	file   *configFile
	// flags is the settings, once the file is read.
	flags []*kong.Flag
	// given holds the values that are not defaults, by flag.
	given map[string]givenValue
}

// source is where a value came from. A higher source overrides a lower one.
type source uint8

const (
	fromDefault source = iota
	fromFile
	fromEnvironment
	fromCommandLine
)

// givenValue is a flag's value as it was typed.
type givenValue struct {
	text   string
	source source
	// place names the variable, or the file and line.
	place string
}

// newSources notes the command line's values, which kong does not keep as text.
func newSources(args []string, getenv func(string) string) *sources {
	s := &sources{getenv: getenv, given: map[string]givenValue{}}
	for i, arg := range args {
		flag, isFlag := strings.CutPrefix(arg, "--")
		if !isFlag {
			continue
		}
		name, text, joined := strings.Cut(flag, "=")
		if !joined && i+1 < len(args) && !strings.HasPrefix(args[i+1], "--") {
			text = args[i+1]
		}
		if earlier, repeated := s.given[name]; repeated {
			text = earlier.text + "," + text
		}
		s.given[name] = givenValue{text: text, source: fromCommandLine}
	}
	return s
}

func envName(flag string) string {
	return "PCACHE_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// variable returns a flag's environment variable, without the newline that it
// may have if it was read from a file.
func (s *sources) variable(flag string) string { return strings.TrimSpace(s.getenv(envName(flag))) }

// Validate is part of kong.Resolver.
func (*sources) Validate(*kong.Application) error { return nil }

// Resolve is part of kong.Resolver.
func (s *sources) Resolve(ctx *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
	if s.flags == nil {
		s.flags = ctx.Model.Flags
		if err := s.readFile(ctx); err != nil {
			return nil, &fileError{err}
		}
	}
	if flag.Name == "help" || flag.Name == "json" || flag.Name == "prefix" { // a stray variable must not choose what is purged
		return nil, nil
	}
	// An empty variable is how compose files and shells say "not set".
	if value := s.variable(flag.Name); value != "" {
		s.given[flag.Name] = givenValue{value, fromEnvironment, envName(flag.Name)}
		return value, nil
	}
	if s.file != nil {
		if entry, ok := s.file.entries[flag.Name]; ok {
			s.given[flag.Name] = givenValue{entry.value, fromFile, s.file.place(entry.line)}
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
	if errors.Is(err, fs.ErrNotExist) {
		return withOddCharacter(err, path)
	}
	return err
}

// fileError is about the config file as a whole, and not the flag that kong was resolving.
type fileError struct{ error }

// explain adds to each line of an error where the value of the flag that it
// names came from, and any odd character in that value.
func (s *sources) explain(err error) error {
	if whole, ok := errors.AsType[*fileError](err); ok {
		return fmt.Errorf("--config: %w", whole.error)
	}
	var explained []error
	for line := range strings.SplitSeq(err.Error(), "\n") {
		first, _, _ := strings.Cut(line, " ")
		value, named := s.given[strings.Trim(first, "-:")]
		if !named { // such as an unknown flag, which the line quotes
			value.text = line
		}
		if value.place != "" {
			line += " (from " + value.place + ")"
		}
		explained = append(explained, withOddCharacter(errors.New(line), value.text))
	}
	return errors.Join(explained...)
}
