package test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// layers lists the daemon's packages from the bottom up. Each may import only from the lines above its own.
var layers = [][]string{
	{"diskfree", "keyspace"},
	{"atomicfile", "blob", "gather", "httpcache", "metrics", "openfiles", "popularity", "rawhead", "rawtcp", "timing"},
	{"authority", "dht", "journal", "purge/ledger", "rules"},
	{"entry", "origin", "placement", "remedy"},
	{"claim", "peer"},
	{"route"},
	{"holding"},
	{"piece"},
	{"transfer"},
	{"pin", "purge"},
	{"cluster"},
	{"cache"},
	{"mirror"},
	{"proxy", "replicate"},
	{"inventory", "locate"},
	{"warm"},
	{"admin"},
	{"node"},
	{"doctor"},
}

func TestNoPackageImportsUpward(t *testing.T) {
	const internal = "github.com/pcache/pcache/internal/"
	layerOf := func(name string) int {
		return slices.IndexFunc(layers, func(layer []string) bool { return slices.Contains(layer, name) })
	}
	out, err := exec.Command("go", "list", "-deps", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "../cmd/pcached").Output()
	if err != nil {
		t.Fatal(err)
	}
	checked := 0
	for line := range strings.Lines(string(out)) {
		imports := strings.Fields(line)
		name, ours := strings.CutPrefix(imports[0], internal)
		if !ours {
			continue
		}
		if checked++; layerOf(name) < 0 {
			t.Errorf("%s is in no layer", name)
		}
		for _, path := range imports[1:] {
			if other, ours := strings.CutPrefix(path, internal); ours && layerOf(other) >= layerOf(name) {
				t.Errorf("%s imports %s", name, other)
			}
		}
	}
	if listed := len(slices.Concat(layers...)); checked != listed {
		t.Errorf("the daemon has %d packages, and the layers %d", checked, listed)
	}
}
