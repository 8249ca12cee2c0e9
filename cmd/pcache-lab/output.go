package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
)

// table is a result laid out for people.
type table [][]string

// print writes a command's one result: value with --json, and otherwise rows.
func (l *lab) print(value any, rows table) error {
	if l.json {
		return json.NewEncoder(l.stdout).Encode(value)
	}
	aligned := tabwriter.NewWriter(l.stdout, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		if _, err := io.WriteString(aligned, strings.Join(row, "\t")+"\n"); err != nil {
			return err
		}
	}
	return aligned.Flush()
}

func count[N int | int64 | float64](n N) string { return humanize.Comma(int64(n)) }

func size[N int64 | float64](bytes N) string { return humanize.IBytes(uint64(bytes)) }

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }
