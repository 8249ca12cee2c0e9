package main

import (
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/pcache/pcache/internal/admin"
)

type purgeCommand struct {
	output
	URL    string  `arg:"" optional:"" help:"An absolute URL."`
	Prefix *string `placeholder:"PREFIX" help:"Purge every URL that starts so. With no scheme it stands for both."`
}

func (c purgeCommand) Run(s *settings, out io.Writer) error {
	switch {
	case (c.URL == "") == (c.Prefix == nil):
		return errors.New("purge takes either a URL or --prefix")
	case c.Prefix != nil:
		return c.purgePrefix(s, out)
	}
	purged, err := askAdmin[admin.Purged](s, http.MethodDelete, "object", "url", c.URL)
	if err != nil {
		return err
	}
	if purged.Held == nil && purged.Unknown == 0 { // the node that was asked is an older release
		purged.Unknown = purged.Nodes
	}
	return show(c.output, out, purged, func(row func(string, string, ...any)) {
		found := purged.Held != nil && *purged.Held > 0
		switch {
		case found:
			row("purged", "%s", purged.URL)
			row("held", "by %d", *purged.Held)
		case purged.Held == nil:
			row("url", "%s", purged.URL)
			row("held", "unknown; any copy is now gone")
		default:
			row("url", "%s", purged.URL)
			row("held", "no node held it, of those that answered")
		}
		row("nodes", "%d", purged.Nodes)
		if purged.Unknown > 0 {
			row("note", "%d of them did not say whether they held it, as the cluster has an older release", purged.Unknown)
		}
		if !found && strings.Contains(c.URL, "*") {
			row("note", "a * is not a wildcard: purge takes one exact URL, or --prefix")
		}
		if odd := oddCharacter(purged.URL); !found && odd != "" {
			row("note", "the URL has %s", odd)
		}
	})
}

func (c purgeCommand) purgePrefix(s *settings, out io.Writer) error {
	purged, err := askAdmin[admin.PrefixPurged](s, http.MethodDelete, "objects", "prefix", *c.Prefix)
	if err != nil {
		return err
	}
	return show(c.output, out, purged, func(row func(string, string, ...any)) {
		atLeast := ""
		if purged.AtLeast {
			atLeast = "at least "
		}
		row("prefix", "%s", purged.Prefix)
		row("removed", "%s%s, %s", atLeast, english.Plural(int(purged.Objects), "object", ""), formatBytes(purged.Bytes))
		row("nodes", "%d", purged.Nodes)
		for _, m := range purged.Missing {
			if m.Why == admin.Silent {
				row("not reached", "%s; it will hear of the purge when it is back", describeNode(m.Node))
			} else {
				row("not reached", "%s; it runs an earlier release, so purge the URLs one by one, or upgrade it", describeNode(m.Node))
			}
		}
		if odd := oddCharacter(purged.Prefix); purged.Objects == 0 && odd != "" {
			row("note", "the prefix has %s", odd)
		}
	})
}
