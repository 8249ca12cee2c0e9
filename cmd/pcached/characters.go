package main

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/unicode/runenames"
)

// This file names the characters that come with text pasted from a web page or
// a word processor, and that a reader cannot tell from the right ones.

// isOdd reports whether r is invisible, or looks like an ASCII space or punctuation mark.
func isOdd(r rune) bool {
	const fullWidthFirst, fullWidthLast = '！', '～'
	return r >= utf8.RuneSelf && (!unicode.In(r, unicode.Letter, unicode.Mark, unicode.Number, unicode.So) ||
		unicode.In(r, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point) || r >= fullWidthFirst && r <= fullWidthLast)
}

func nameCharacter(r rune) string {
	return fmt.Sprintf("the character %U (%s)", r, strings.ToLower(runenames.Name(r)))
}

// oddCharacter names the first odd character of a text, if it has one.
func oddCharacter(text string) string {
	for _, r := range text {
		if isOdd(r) {
			return nameCharacter(r)
		}
	}
	return ""
}

const retype = "delete it, or retype it in plain ASCII"

// withOddCharacter adds to an error the odd character of the text that caused it, unless the error names one already.
func withOddCharacter(err error, text string) error {
	if odd := oddCharacter(text); odd != "" && !strings.Contains(err.Error(), retype) {
		return fmt.Errorf("%w; it has %s: %s", err, odd, retype)
	}
	return err
}

var (
	stringOrComment = regexp.MustCompile(`"[^"]*"|'[^']*'|#.*`)
	curlyQuote      = regexp.MustCompile(`^[^#]*?([\p{Pi}\p{Pf}])`)
	bareText        = regexp.MustCompile(`=.*[\pL/:.]`)
)

// explainSyntax says why a line is not TOML. The parser itself names only a character's first byte.
func explainSyntax(text string, syntax *toml.DecodeError) error {
	row, column := syntax.Position()
	lines := strings.Split(text, "\n")
	line := strings.TrimSuffix(lines[min(row, len(lines))-1], "\r")
	bare := stringOrComment.ReplaceAllString(line, "")
	at, _ := utf8.DecodeRuneInString(line[min(column-1, len(line)):])
	odd := oddCharacter(bare)
	if quote := curlyQuote.FindStringSubmatch(line); odd == "" && quote != nil {
		odd = oddCharacter(quote[1]) // it may stand for a closing quote
	}
	switch {
	case !utf8.ValidString(line):
		return errors.New("it is not UTF-8; save the file as UTF-8")
	case strings.Contains(line, "\r"):
		return errors.New("it ends in a lone carriage return; save the file with Unix or Windows line ends")
	case odd != "":
		return fmt.Errorf("it has %s: %s", odd, retype)
	case strings.HasPrefix(bare, "```"):
		return errors.New("it is a Markdown fence; delete the lines of backticks")
	case at >= utf8.RuneSelf && at != utf8.RuneError:
		return fmt.Errorf("it has %s outside quotes", nameCharacter(at))
	case strings.Contains(syntax.Error(), "already"):
		return syntax
	case bareText.MatchString(bare):
		return fmt.Errorf("%w (text needs quotes)", syntax)
	case strings.Contains(line, `\`):
		return fmt.Errorf("%w (a path with backslashes needs 'single' quotes)", syntax)
	}
	return syntax
}
