package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/alecthomas/kong"
	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/pcache/pcache/internal/rules"
)

// maxFileBytes bounds each file that a setting names.
const maxFileBytes = 4 << 20

// readSmallFile returns a text file as UTF-8, whichever byte order mark an editor gave it.
func readSmallFile(path string) ([]byte, error) {
	file, err := os.Open(kong.ExpandPath(path))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return readSmall(path, file)
}

func readSmall(name string, file io.Reader) ([]byte, error) {
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxFileBytes+1))
	if len(text) > maxFileBytes {
		return nil, fmt.Errorf("%s is larger than %s", name, formatSize(maxFileBytes))
	}
	return text, err
}

// configFile is the settings in a TOML file, as they would be typed for flags.
type configFile struct {
	path    string
	entries map[string]configEntry
	rules   []rules.Group
	// oddPaths describes each odd character in a rule's path. There it gets a warning, not an error.
	oddPaths []string
}

type configEntry struct {
	value string
	line  int
}

func (f *configFile) place(line int) string { return fmt.Sprintf("%s, line %d", f.path, line) }

// readConfigFile reads a file whose keys must be among keys.
func readConfigFile(path string, keys []string) (*configFile, error) {
	text, err := readSmallFile(path)
	if err != nil {
		return nil, err
	}
	file := &configFile{path: path, entries: map[string]configEntry{}}
	var values map[string]any
	if err := toml.Unmarshal(text, &values); err != nil {
		if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := syntax.Position()
			return nil, fmt.Errorf("%s: %w", file.place(line), explainSyntax(string(text), syntax))
		}
		return nil, fmt.Errorf("%s: %w", path, err)
	}

	// A second pass, as only the parser knows each key's line.
	var parser unstable.Parser
	var tables []ruleTable
	for parser.Reset(text); parser.NextExpression(); {
		parts := parser.Expression().Key()
		parts.Next()
		key, line := string(parts.Node().Data), parser.Shape(parts.Node().Raw).Start.Line
		name := strings.ReplaceAll(strings.ToLower(key), "_", "-")
		switch kind := parser.Expression().Kind; {
		case kind == unstable.ArrayTable && key == "rule" && !parts.Next():
			tables = append(tables, ruleTable{spec: rules.Spec{Place: file.place(line)}, odd: map[string]string{}})
			continue
		case kind == unstable.KeyValue && len(tables) > 0:
			if err := tables[len(tables)-1].set(values, len(tables)-1, key, name, file.place(line)); err != nil {
				return nil, fmt.Errorf("%s: %w", file.place(line), err)
			}
			continue
		case name == "rule" || name == "rules":
			return nil, fmt.Errorf("%s: begin each rule with [[rule]]", file.place(line))
		}
		if !slices.Contains(keys, name) {
			return nil, withOddCharacter(fmt.Errorf("%s: unknown key %q; the keys are the flags that `pcached --help` lists", file.place(line), key), key)
		}
		if earlier, ok := file.entries[name]; ok {
			return nil, fmt.Errorf("%s: %q is already set on line %d", file.place(line), key, earlier.line)
		}
		value, ok := flagText(values[key])
		if !ok {
			return nil, fmt.Errorf("%s: %q takes a value or a list, not a table", file.place(line), key)
		}
		file.entries[name] = configEntry{value, line}
	}
	for _, table := range tables {
		group, err := table.compile()
		if err != nil {
			return nil, err
		}
		file.rules = append(file.rules, group)
		if odd := table.odd["path"]; odd != "" {
			file.oddPaths = append(file.oddPaths, odd)
		}
	}
	return file, parser.Error()
}

// flagText returns a TOML value as it would be typed for a flag.
func flagText(value any) (string, bool) {
	switch value := value.(type) {
	case map[string]any:
		return "", false
	case float64:
		return strconv.FormatFloat(value, 'f', -1, 64), true
	case []any:
		items := make([]string, len(value))
		for i, item := range value {
			var ok bool
			if items[i], ok = flagText(item); !ok {
				return "", false
			}
		}
		return strings.Join(items, ","), true
	}
	return fmt.Sprint(value), true
}
