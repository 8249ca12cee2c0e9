package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/pcache/pcache/internal/rules"
)

// ruleTable is one [[rule]] of the config file.
type ruleTable struct {
	spec rules.Spec
	// odd maps a key to a description of the odd character in its value, with its line.
	odd map[string]string
}

// compile checks the rule. Compile's errors start with the key that they are about.
func (t *ruleTable) compile() (rules.Group, error) {
	group, err := t.spec.Compile()
	if err == nil {
		return group, nil
	}
	if key, _, _ := strings.Cut(err.Error(), ":"); t.odd[key] != "" {
		return group, fmt.Errorf("%s: %w", t.odd[key], err)
	}
	return group, fmt.Errorf("%s: %w", t.spec.Place, err)
}

// set takes a key of the file's index-th rule. name is the key in its usual spelling.
func (t *ruleTable) set(file map[string]any, index int, key, name, place string) (err error) {
	tables, _ := file["rule"].([]any)
	table, _ := tables[index].(map[string]any)
	text, ok := flagText(table[key])
	if !ok {
		return fmt.Errorf("%q takes a value or a list, not a table", key)
	}
	if odd := oddCharacter(text); odd != "" {
		t.odd[name] = place + " has " + odd
	}
	s := &t.spec
	texts := map[string]*string{"preset": &s.Preset, "path": &s.Path, "lifetime": &s.Lifetime}
	lists := map[string]*[]string{"hosts": &s.Hosts, "vary": &s.Vary}
	switches := map[string]*bool{
		"revalidate": &s.Revalidate, "follow-redirects": &s.FollowRedirects, "approve": &s.Approve,
		"override-private": &s.OverridePrivate, "override-no-store": &s.OverrideNoStore, "ignore-query": &s.IgnoreQuery,
	}
	switch {
	case texts[name] != nil:
		*texts[name] = text
	case lists[name] != nil:
		*lists[name] = strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' })
	case switches[name] != nil:
		if *switches[name], err = strconv.ParseBool(text); err != nil {
			return withOddCharacter(fmt.Errorf("%q must be true or false", key), text)
		}
	default:
		return fmt.Errorf("unknown key %q in a [[rule]]; a setting belongs above the first rule", key)
	}
	return nil
}
