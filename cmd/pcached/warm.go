package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"

	"github.com/alecthomas/kong"
	"github.com/dustin/go-humanize/english"
	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/warm"
)

const targetsAtOnce = 4

// warmClient has no time limit: the node bounds every wait for an origin, and a download may take hours.
var warmClient = &http.Client{Transport: &http.Transport{}}

type warmCommand struct {
	output
	Pin      bool     `help:"Keep two whole copies, until 'unpin' or a purge."`
	Platform string   `placeholder:"OS/ARCH" help:"Which of an image's platforms to fetch, or all (default: Linux on the node's architecture)."`
	Targets  []string `arg:"" name:"target" help:"A URL, an image such as debian:12, or a file with one of these on each line; - is the standard input."`
}

// warmed is what became of one target.
type warmed struct {
	Target string `json:"target"`
	*warm.Result
	Error string `json:"error,omitempty"`
}

func (c warmCommand) Run(s *settings, out io.Writer) error {
	targets, err := c.expand()
	if err != nil {
		return err
	}
	if _, err := askAdmin[admin.Status](s, http.MethodGet, "status"); err != nil {
		return err
	}
	results := make([]warmed, len(targets))
	var failed []error
	var printing sync.Mutex
	var warming errgroup.Group
	warming.SetLimit(targetsAtOnce)
	done := 0
	for i, target := range targets {
		warming.Go(func() (err error) {
			r := &results[i]
			r.Target, _ = journal.Shown(target)
			r.Result, err = c.warm(s, target)
			printing.Lock()
			defer printing.Unlock()
			if done++; err != nil {
				r.Error, failed = err.Error(), append(failed, errors.New(plain(fmt.Sprintf("%s: %v", r.Target, err))))
			}
			if c.JSON {
				return nil
			}
			_, err = fmt.Fprintf(out, "%d/%d  %s  %s\n", done, len(targets), plain(r.Target), r.summary())
			return err
		})
	}
	if err = warming.Wait(); err == nil && c.JSON {
		err = json.NewEncoder(out).Encode(map[string][]warmed{"targets": results})
	}
	if len(failed) > 0 {
		return fmt.Errorf("%d of %d failed:\n%w", len(failed), len(targets), errors.Join(failed...))
	}
	return err
}

func (r *warmed) summary() string {
	if r.Result == nil {
		return "failed"
	}
	text := "already stored"
	if r.Fetched > 0 {
		text = "stored"
	}
	if text += ", " + formatBytes(r.Bytes); r.Objects > 1 {
		text += fmt.Sprintf(" in %d objects, of which %d fetched", r.Objects, r.Fetched)
	}
	if r.Copies > 0 {
		text += ", pinned on " + english.Plural(r.Copies, "node", "")
	}
	if r.Note != "" {
		text += "; " + plain(r.Note)
	}
	return text
}

func (c warmCommand) warm(s *settings, target string) (*warm.Result, error) {
	body, err := callAdmin(warmClient, s, http.MethodPost, "warm", "target", target, "platform", c.Platform, "pin", strconv.FormatBool(c.Pin))
	if err != nil {
		return nil, err
	}
	defer body.Close()
	for lines := json.NewDecoder(body); ; {
		var line admin.Warming
		switch err := lines.Decode(&line); {
		case err != nil:
			return nil, fmt.Errorf("the node broke off: %w", err)
		case line.Error != "":
			return nil, errors.New(line.Error)
		case line.Result != nil:
			return line.Result, nil
		case line.Progress != nil && line.Progress.Total >= 0:
			note("%s of %s  %s", formatBytes(line.Progress.Bytes), formatBytes(line.Progress.Total), plain(line.Progress.URL))
		case line.Progress != nil:
			note("%s  %s", formatBytes(line.Progress.Bytes), plain(line.Progress.URL))
		}
	}
}

// expand returns the URLs and images, each once. It checks them all, so that a mistake shows before anything is fetched.
func (c warmCommand) expand() (targets []string, _ error) {
	seen := map[string]bool{}
	add := func(target, place string) error {
		if _, err := warm.ParseTarget(target, c.Platform); err != nil || oddCharacter(target) != "" {
			shown, _ := journal.Shown(target)
			if err == nil || strings.Contains(err.Error(), strconv.Quote(target)) && shown != target {
				err = errors.New("it is not a valid URL")
			}
			return withOddCharacter(errors.New(plain(fmt.Sprintf("%s%s: %v", place, shown, err))), target)
		}
		if !seen[target] {
			seen[target], targets = true, append(targets, target)
		}
		return nil
	}
	for _, target := range c.Targets {
		text, isList, err := readList(target)
		if err == nil && !isList {
			err = add(strings.TrimSpace(target), "")
		}
		for i, line := range strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n") {
			if line, _, _ = strings.Cut(strings.TrimSpace(line), "#"); line != "" && err == nil {
				err = add(strings.TrimSpace(line), fmt.Sprintf("%s, line %d: ", target, i+1))
			}
		}
		if err != nil {
			return nil, err
		}
	}
	if len(targets) == 0 {
		return nil, errors.New("the list names no URL and no image")
	}
	return targets, nil
}

// readList reads a target that names a file. One that only looks like a file is no image either.
func readList(target string) (_ string, isList bool, _ error) {
	if target == "-" {
		text, err := readSmall("the standard input", os.Stdin)
		return string(text), true, err
	}
	info, err := os.Stat(kong.ExpandPath(target))
	looksLikeOne := strings.IndexAny(target, `./\~`) == 0 || strings.HasSuffix(target, ".txt") || strings.HasSuffix(target, ".list")
	if strings.Contains(target, "://") || !looksLikeOne && (err != nil || info.IsDir()) {
		return "", false, nil
	}
	text, err := readSmallFile(target)
	return string(text), true, err
}

type unpinCommand struct {
	output
	Target string `arg:"" help:"A URL or an image, as it was given to 'warm --pin'."`
}

func (c unpinCommand) Run(s *settings, out io.Writer) error {
	unpinned, err := askAdmin[admin.Unpinned](s, http.MethodDelete, "pin", "target", c.Target)
	if err != nil {
		return err
	}
	defer lacking(unpinned.Missing).warn()
	return show(c.output, out, unpinned, func(row func(string, string, ...any)) {
		if unpinned.Copies == 0 {
			row("target", "%s", unpinned.Target)
			row("pinned", "by none of the nodes that answered")
			return
		}
		row("unpinned", "%s", unpinned.Target)
		row("copies", "%d", unpinned.Copies)
	})
}
