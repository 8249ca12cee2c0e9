package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/holding"
)

// These commands talk to a running node's admin port.

const (
	adminTimeout   = 15 * time.Second
	maxAnswerBytes = 4 << 20
)

// adminClient has a transport of its own, as HTTP_PROXY may well name this very node.
var adminClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: adminTimeout}

// askAdmin decodes the answer of a route. target, if set, is its url parameter.
func askAdmin[T any](s *settings, method, route, target string) (answer T, _ error) {
	address := url.URL{Scheme: "http", Host: s.Admin.toDial(), Path: "/api/v1/" + route}
	if target != "" {
		address.RawQuery = url.Values{"url": {target}}.Encode()
	}
	req, err := http.NewRequest(method, address.String(), nil)
	if err != nil {
		return answer, err
	}
	if s.AdminToken != "" {
		req.Header.Set("Authorization", "Bearer "+s.AdminToken)
	}
	resp, err := adminClient.Do(req)
	if err != nil {
		return answer, fmt.Errorf("no node answers at %s; start pcached, or name its admin port with --admin: %w", address.Host, errors.Unwrap(err))
	}
	defer resp.Body.Close()
	body := json.NewDecoder(io.LimitReader(resp.Body, maxAnswerBytes))
	if resp.StatusCode == http.StatusOK && body.Decode(&answer) == nil {
		return answer, nil
	}
	var failure admin.Failure
	if body.Decode(&failure) == nil && failure.Error != "" {
		return answer, withOddCharacter(errors.New(failure.Error), target)
	}
	return answer, fmt.Errorf("%s answered %s, and is not a node's admin port; check --admin", address.Host, resp.Status)
}

// output holds the flag that chooses a command's output format.
type output struct {
	JSON bool `help:"Print the API's JSON."`
}

// show prints an answer as JSON, or as the rows that describe adds.
func show[T any](o output, out io.Writer, answer T, describe func(row func(name, format string, args ...any))) error {
	if o.JSON {
		return json.NewEncoder(out).Encode(answer)
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	describe(func(name, format string, args ...any) {
		_, _ = fmt.Fprintf(table, "%s\t%s\n", name, fmt.Sprintf(format, args...)) // Flush reports it
	})
	return table.Flush()
}

func describeNode(n admin.Node) string {
	if n.ID == "" {
		return "this node, which works alone"
	}
	return fmt.Sprintf("%s at %s", n.ID, strings.Join(n.Addresses, ", "))
}

type statusCommand struct{ output }

func (c statusCommand) Run(s *settings, out io.Writer) error {
	status, err := askAdmin[admin.Status](s, http.MethodGet, "status", "")
	if err != nil {
		return err
	}
	return show(c.output, out, status, func(row func(string, string, ...any)) {
		state := "ready"
		if !status.Ready {
			state = "serving, but not joined yet"
		}
		row("node", "%s", describeNode(status.Node))
		row("state", "%s; %s, up %s", state, status.Version, time.Duration(status.UptimeSeconds)*time.Second)
		row("proxy", "%s", status.Proxy)
		row("peers", "%d in the table, %d links; cluster size %d", status.Peers, status.Links, status.ClusterSize)
		row("weight", "%.3g", status.Weight)
		row("demand", "%.1f requests/s, %.2f hops, entropy %.1f bits", status.RequestRate, status.MeanHops, status.EntropyBits)
		row("policy", "%s; %.0f replicas, budget %.0f", status.Policy, status.Replicas, status.ReplicaBudget)
		if status.TargetOutOfReach {
			row("", "the target of hops is out of reach")
		}
		for _, role := range [...]holding.Role{holding.Home, holding.Replica, holding.Local} {
			row(string(role), "%d objects, %s", status.Store[role].Objects, humanize.IBytes(uint64(status.Store[role].Bytes)))
		}
	})
}

type readyCommand struct{}

func (readyCommand) Run(s *settings) error {
	status, err := askAdmin[admin.Status](s, http.MethodGet, "status", "")
	if err == nil && !status.Ready {
		return errors.New("the node is serving, but has not joined yet")
	}
	return err
}

type locateCommand struct {
	output
	URL string `arg:"" help:"An absolute URL."`
}

func (c locateCommand) Run(s *settings, out io.Writer) error {
	found, err := askAdmin[admin.Location](s, http.MethodGet, "locate", c.URL)
	if err != nil {
		return err
	}
	return show(c.output, out, found, func(row func(string, string, ...any)) {
		row("url", "%s", found.URL)
		row("home", "%s", describeNode(found.Home))
		if found.Version == 0 {
			row("version", "none at the home")
		} else {
			row("version", "%d", found.Version)
		}
		row("rate", "%.2f requests/s", found.Rate)
		row("holders", "%d", len(found.Holders))
		for _, holder := range found.Holders {
			row("", "%-7s  version %d  %s", holder.Role, holder.Version, describeNode(holder.Node))
		}
		if pieces := found.Pieces; pieces != nil {
			row("pieces", "the cluster has %s of %s", humanize.IBytes(uint64(pieces.HeldBytes)), humanize.IBytes(uint64(pieces.Bytes)))
			for _, holder := range pieces.Holders {
				row("", "%-9s  %s", humanize.IBytes(uint64(holder.Bytes)), describeNode(holder.Node))
			}
		}
	})
}

type purgeCommand struct {
	output
	URL string `arg:"" help:"An absolute URL."`
}

func (c purgeCommand) Run(s *settings, out io.Writer) error {
	purged, err := askAdmin[admin.Purged](s, http.MethodDelete, "object", c.URL)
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
			row("note", "a * is not a wildcard: purge takes one exact URL")
		}
		if odd := oddCharacter(purged.URL); !found && odd != "" {
			row("note", "the URL has %s", odd)
		}
	})
}
