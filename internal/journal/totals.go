package journal

import (
	"cmp"
	"slices"
	"strings"
)

// Totals sums the traffic of one node's clients, or of several nodes'. The keys are part of the protocol and of the file.
type Totals struct {
	Traffic
	// Hosts and Files are about responses that were stored. Uncached is keyed by a host, a space, and the reason.
	Hosts    Table `cbor:"5,keyasint,omitempty" json:"hosts"`
	Files    Table `cbor:"6,keyasint,omitempty" json:"files"`
	Uncached Table `cbor:"7,keyasint,omitempty" json:"uncached"`
}

// Traffic counts requests, and their bodies' bytes by where they came from.
type Traffic struct {
	Requests int64 `cbor:"1,keyasint,omitzero" json:"requests"`
	// SavedBytes came from a store. FetchedBytes came from an origin and were stored, and UncachedBytes were not.
	SavedBytes    int64 `cbor:"2,keyasint,omitzero" json:"saved_bytes"`
	FetchedBytes  int64 `cbor:"3,keyasint,omitzero" json:"fetched_bytes"`
	UncachedBytes int64 `cbor:"4,keyasint,omitzero" json:"uncached_bytes"`
}

// Bytes returns all that clients were sent.
func (t Traffic) Bytes() int64 { return t.SavedBytes + t.FetchedBytes + t.UncachedBytes }

func (t *Traffic) add(more Traffic) {
	t.Requests += more.Requests
	t.SavedBytes += more.SavedBytes
	t.FetchedBytes += more.FetchedBytes
	t.UncachedBytes += more.UncachedBytes
}

// Table keeps the traffic of the names with the most bytes. A name that has been pushed out starts again at zero.
type Table map[string]*Traffic

// maxRows is how many names a Table keeps. It may have twice as many for a while.
const maxRows = 512

func (t *Table) add(name string, more Traffic) {
	row := (*t)[name]
	if row == nil {
		if len(*t) >= 2*maxRows || *t == nil {
			*t = t.top(maxRows)
		}
		row = &Traffic{}
		(*t)[strings.Clone(name)] = row
	}
	row.add(more)
}

// Names returns the names with the most bytes saved first, and then those with the most bytes.
func (t Table) Names() []string {
	type row struct {
		name         string
		saved, bytes int64
	}
	rows := make([]row, 0, len(t))
	for name, traffic := range t {
		rows = append(rows, row{name, traffic.SavedBytes, traffic.Bytes()})
	}
	slices.SortFunc(rows, func(a, b row) int {
		return cmp.Or(cmp.Compare(b.saved, a.saved), cmp.Compare(b.bytes, a.bytes), cmp.Compare(a.name, b.name))
	})
	names := make([]string, len(rows))
	for i, r := range rows {
		names[i] = r.name
	}
	return names
}

// top returns a copy of the first n rows.
func (t Table) top(n int) Table {
	top, names := make(Table, 2*min(n, len(t))), t.Names()
	for _, name := range names[:min(len(names), n)] {
		top[name] = new(*t[name])
	}
	return top
}

// Add adds other totals, and keeps at most rows names in each table.
func (t *Totals) Add(other *Totals, rows int) {
	t.add(other.Traffic)
	for into, from := range map[*Table]Table{&t.Hosts: other.Hosts, &t.Files: other.Files, &t.Uncached: other.Uncached} {
		for name, row := range from {
			if row != nil {
				into.add(name, *row)
			}
		}
		*into = into.top(rows)
	}
}
