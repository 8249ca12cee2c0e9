package main

import (
	"os"
	"reflect"
	"regexp"
	"testing"
)

// The packaged file marks a default as "#name = value", and indents an example.
var (
	packagedDefault = regexp.MustCompile(`(?m)^#([a-z-]+ = )`)
	packagedExample = regexp.MustCompile(`(?m)^#   ([a-z-]+ = |\[\[)`)
)

func packagedConfig(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile("../../deploy/pcached.toml")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestPackagedConfigShowsTheDefaults(t *testing.T) {
	want, err := configured(t, "", nil, "")
	if err != nil {
		t.Fatal(err)
	}
	shipped := packagedConfig(t)
	for name, file := range map[string]string{"as shipped": shipped, "switched on": packagedDefault.ReplaceAllString(shipped, "$1")} {
		got, err := configured(t, "", nil, file)
		got.Dir, got.Log = want.Dir, want.Log
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v\nwant %+v", name, got, err, want)
		}
	}
}

func TestPackagedConfigNamesEveryFlag(t *testing.T) {
	shipped := packagedConfig(t)
	_, command, err := parse(nil, func(string) string { return "" })
	if err != nil {
		t.Fatal(err)
	}
	for _, flag := range command.Model.Flags {
		if flag.Name != "help" && flag.Name != "config" && !regexp.MustCompile(`(?m)^(#|#   )?`+flag.Name+` = `).MatchString(shipped) {
			t.Errorf("deploy/pcached.toml lacks %s", flag.Name)
		}
	}
}

func TestPackagedExamplesParse(t *testing.T) {
	file := fileWith(t, packagedExample.ReplaceAllString(packagedConfig(t), "$1"))
	if _, _, err := parse([]string{"--config", file}, func(string) string { return "" }); err != nil {
		t.Error(err)
	}
}
