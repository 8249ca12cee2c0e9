package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/pcache/pcache/internal/admin"
)

// These commands list the whole cluster, a page at a time.

func formatBytes(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

// lacking is the members that some page has lacked.
type lacking []admin.Missing

func (l *lacking) add(missing []admin.Missing) {
	for _, m := range missing {
		if !slices.ContainsFunc(*l, func(known admin.Missing) bool { return known.ID == m.ID }) {
			*l = append(*l, m)
		}
	}
}

func (l lacking) warn() {
	for _, m := range l {
		note("the answer lacks %s (%s)", plain(describeNode(m.Node)), m.Why)
	}
}

// highControls are those that JSON leaves as they are, and a terminal may obey.
var highControls = regexp.MustCompile(`[\x{80}-\x{9f}]`)

type lsCommand struct {
	output
	Prefix string `arg:"" optional:"" help:"The start of the URLs, such as https://pypi.org/simple/ or pypi.org/."`
	Search string `placeholder:"TEXT" help:"List only the URLs that have this text, in any case."`
}

// Run prints each page as it comes, so that a long list neither waits nor fills the memory.
func (c lsCommand) Run(s *settings, to io.Writer) error {
	out := bufio.NewWriter(to) // its Flush reports a failed write
	missing, listed := lacking{}, 0
	for from := "0"; from != ""; {
		page, err := askAdmin[admin.Objects](s, http.MethodGet, "objects", "prefix", c.Prefix, "search", c.Search, "from", from)
		if err != nil {
			return err
		}
		if c.JSON && from == "0" {
			_, _ = out.WriteString(`{"objects":[`)
		}
		for _, o := range page.Objects {
			_, _ = out.WriteString(c.format(o, listed == 0))
			listed++
		}
		if err := out.Flush(); err != nil {
			return err
		}
		missing.add(page.Missing)
		from = page.Next
	}
	if missing.warn(); c.JSON {
		text, _ := json.Marshal(missing) // it has no value that could fail
		_, _ = fmt.Fprintf(out, `],"missing":%s}`+"\n", text)
	} else if odd := oddCharacter(c.Prefix + c.Search); listed == 0 && odd != "" {
		note("nothing matches, and the text has %s", odd)
	} else if listed == 0 {
		note("nothing matches")
	}
	return out.Flush()
}

func (c lsCommand) format(o admin.Listed, first bool) (text string) {
	if c.JSON {
		encoded, _ := json.Marshal(o) // it has no value that could fail
		text = highControls.ReplaceAllStringFunc(string(encoded), func(control string) string { return strings.Trim(strconv.QuoteToASCII(control), `"`) })
		if first {
			return text
		}
		return ",\n" + text
	}
	const row = "%9s  %6v  %-6s  %s\n"
	if first {
		text = fmt.Sprintf(row, "SIZE", "COPIES", "PINNED", "URL")
	}
	pinned := "-"
	if o.Pinned {
		pinned = "pinned"
	}
	return text + fmt.Sprintf(row, formatBytes(o.Bytes), o.Copies, pinned, plain(o.URL))
}

type membersCommand struct{ output }

func (c membersCommand) Run(s *settings, out io.Writer) error {
	all := admin.Members{Paged: admin.Paged{Next: "0", Missing: []admin.Missing{}}}
	for all.Next != "" {
		page, err := askAdmin[admin.Members](s, http.MethodGet, "members", "from", all.Next)
		if err != nil {
			return err
		}
		all.Members, all.Missing, all.Next = append(all.Members, page.Members...), append(all.Missing, page.Missing...), page.Next
	}
	defer lacking(all.Missing).warn()
	address := func(m admin.Member) string { return append(m.Addresses, "-")[0] }
	slices.SortFunc(all.Members, func(a, b admin.Member) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(address(a), address(b)))
	})
	if c.JSON {
		return json.NewEncoder(out).Encode(all)
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "NAME\tADDRESS\tRELEASE\tWEIGHT\tOBJECTS\tHELD\tPINNED\tTO CLIENTS\tTO PEERS") // Flush reports it
	for _, m := range all.Members {
		cells := []string{"?", address(m), "?", "?", "?", "?", "?", "?", "?"}
		if m.Answered {
			cells = []string{
				plain(m.Name), address(m), plain(m.Release), fmt.Sprintf("%.3g", m.Weight), fmt.Sprint(m.Objects),
				formatBytes(m.HeldBytes), formatBytes(m.PinnedBytes), formatBytes(m.ServedBytes), formatBytes(m.SharedBytes),
			}
		}
		_, _ = fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	return table.Flush()
}
