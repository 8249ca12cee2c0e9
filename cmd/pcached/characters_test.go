package main

import (
	"strings"
	"testing"
)

func TestAPastedCharacterIsNamedWithItsPlace(t *testing.T) {
	for _, c := range []settingsCase{
		{file: "\nmemory =\u00a0'1GiB'", want: "line 2|U+00A0|no-break space"},
		{file: "\r\n\r\n\u00a0\u00a0links = 1\r\n", want: "line 3|no-break space"},
		{file: "links = 1\u202f# a", want: "line 1|narrow no-break space"},
		{file: "links = 1\n\ufeffdisk = 0", want: "line 2|U+FEFF"},
		{file: "memory = \u201c1GiB\u201d", want: "left double quotation mark"},
		{file: "join = [\"a:1\u201d, \"b:1\"]", want: "right double quotation mark"},
		{file: "join = [\n'a:1'\uff0c\n]", want: "line 2|fullwidth comma"},
		{file: "keep\u2013local = true", want: "en dash"},
		{file: "'links\u200b' = 1", want: "zero width space"},
		{file: "m\u0435mory = 1", want: "cyrillic"},
		{file: "\nmemory =\xa0'1GiB'", want: "line 2|not UTF-8"},
		{file: "# a\rlinks = 1\r", want: "carriage return"},
		{file: "```toml\nlinks = 1\n```", want: "line 1|Markdown"},
		{file: "\nmemory = '1\u00a0GiB'", want: "--memory|line 2|no-break space"},
		{file: "\nintercept = ['npm\u200b']", want: "--intercept|line 2|zero width space"},
		{file: "[[rule]]\nhosts = 'a'\nlifetime = '1h\u00a0'", want: "line 3|no-break space"},
		{file: "[[rule]]\nhosts = 'a\u00a0b'", want: "line 2|no-break space"},
		{flags: "\u2013memory 1g", want: "en dash"},
		{flags: "-\u2013memory 1g", want: "en dash"},
		{flags: "--keep\u2011local", want: "non-breaking hyphen"},
		{flags: "--policy=max\u2013perf", want: "--policy|en dash"},
		{flags: "--intercept \u2018npm\u2019 --intercept go", want: "left single quotation mark"},
		{flags: "--config \u201ca.toml\u201d", want: "--config|quotation mark"},
		{env: variables{"PCACHE_ALLOW_CLIENTS": "10.0.0.0/8,\u200e::1"}, want: "PCACHE_ALLOW_CLIENTS|left-to-right mark"},
		{env: variables{"PCACHE_SECRET": strings.Repeat("a", 64) + "\u200b"}, want: "PCACHE_SECRET|zero width space"},
	} {
		_, err := configured(t, c.flags, c.env, c.file)
		if err == nil || strings.Contains(err.Error(), "needs quotes") || strings.Contains(err.Error(), "U+00C2") {
			t.Errorf("%+v: got %v", c, err)
			continue
		}
		c.check(t, err.Error())
	}
}

func TestAnInnocentCharacterIsNotBlamed(t *testing.T) {
	for file, want := range map[string]string{
		"memory = 1GB # Ann\u2019s": "needs quotes",
		"dir = /home/jos\u00e9":     "needs quotes",
		`dir = "C:\pcache"`:         "'single' quotes",
	} {
		if _, err := configured(t, "", nil, file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", file, err)
		}
	}
}
