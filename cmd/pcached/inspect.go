package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/holding"
)

// These commands talk to a running node's admin port.

const (
	adminTimeout   = 30 * time.Second
	maxAnswerBytes = 4 << 20
)

// adminClient has a transport of its own, as HTTP_PROXY may well name this very node.
var adminClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: adminTimeout}

// askAdmin decodes the answer of a route. The parameters are names and values in turn.
func askAdmin[T any](s *settings, method, route string, parameters ...string) (answer T, _ error) {
	body, err := callAdmin(adminClient, s, method, route, parameters...)
	if err != nil {
		return answer, err
	}
	defer body.Close()
	if json.NewDecoder(io.LimitReader(body, maxAnswerBytes)).Decode(&answer) != nil {
		return answer, fmt.Errorf("%s is not a node's admin port; check --admin", s.Admin.toDial())
	}
	return answer, nil
}

// callAdmin returns the body of a route's 200.
func callAdmin(client *http.Client, s *settings, method, route string, parameters ...string) (io.ReadCloser, error) {
	query := url.Values{}
	for pair := range slices.Chunk(parameters, 2) {
		query.Set(pair[0], pair[1])
	}
	address := url.URL{Scheme: "http", Host: s.Admin.toDial(), Path: "/api/v1/" + route, RawQuery: query.Encode()}
	req, err := http.NewRequest(method, address.String(), nil)
	if err != nil {
		return nil, err
	}
	if s.AdminToken != "" {
		req.Header.Set("Authorization", "Bearer "+s.AdminToken)
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, fmt.Errorf("no node answers at %s; start pcached, or name its admin port with --admin: %w", address.Host, errors.Unwrap(err))
	} else if resp.StatusCode == http.StatusOK {
		return resp.Body, nil
	}
	defer resp.Body.Close()
	var failure admin.Failure
	if json.NewDecoder(io.LimitReader(resp.Body, maxAnswerBytes)).Decode(&failure) == nil && failure.Error != "" {
		return nil, withOddCharacter(errors.New(failure.Error), strings.Join(parameters, ""))
	}
	return nil, fmt.Errorf("%s answered %s, and is not a node's admin port, or that of an earlier release; check --admin", address.Host, resp.Status)
}

// plain escapes what a terminal would act on, in text that a client, an origin or a peer has chosen.
func plain(text string) string {
	var escaped strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r != utf8.RuneError && unicode.IsPrint(r) {
			escaped.WriteRune(r)
		} else {
			escaped.WriteString(url.PathEscape(text[:size]))
		}
		text = text[size:]
	}
	return escaped.String()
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
		_, _ = fmt.Fprintf(table, "%s\t%s\n", name, plain(fmt.Sprintf(format, args...))) // Flush reports it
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
	status, err := askAdmin[admin.Status](s, http.MethodGet, "status")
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
	status, err := askAdmin[admin.Status](s, http.MethodGet, "status")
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
	found, err := askAdmin[admin.Location](s, http.MethodGet, "locate", "url", c.URL)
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
