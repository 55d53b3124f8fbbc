// Package imap2test checks what a server sends against RFC 1176. It shares no
// code with the adapters, so that it can judge them.
//
// It follows the RFC's formal syntax, with the corrections that docs/reference/imap2.md lists.
// From the prose, it also requires that no system flag but the RFC's five
// appears, and that a status text starts with no bracket but [READ-ONLY] or
// [READ-WRITE].
package imap2test

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

const (
	character = `[\x01-\x09\x0b\x0c\x0e-!#$&-\[\]-z|-\x7f]`
	atom      = `[!#$&'*-\[\]-z|-~]+`
	flag      = `(\\(ANSWERED|FLAGGED|DELETED|SEEN|RECENT)|` + atom + `)`
	textLine  = `(\[READ-(ONLY|WRITE)\]|[ -Z\\-~])[ -~]*\r\n`
)

func rule(expression string) *regexp.Regexp { return regexp.MustCompile(`^(?i:` + expression + `)`) }

var (
	wholeLine = rule(`(\+|[!-~]+ (OK|NO|BAD)|\* BYE) ` + textLine +
		`|\* (\d+ (EXISTS|RECENT|EXPUNGE|COPY)|SEARCH( \d+)+|FLAGS (` + flag + `|\(` + flag + `( ` + flag + `)*\)))\r\n`)
	nameStart    = rule(`\* (MAILBOX|BBOARD) `)
	fetchStart   = rule(`\* [1-9]\d* (FETCH|STORE) \(`)
	simpleItem   = rule(`FLAGS \((` + flag + `( ` + flag + `)*)?\)|RFC822\.SIZE \d+|INTERNALDATE "` + date + `"`)
	envelopeItem = rule(`ENVELOPE `)
	textItem     = rule(`RFC822(\.HEADER|\.TEXT)? `)
	simpleString = rule(`"` + character + `+"|` + atom)
	literalStart = rule(`\{\d{1,9}\}\r\n`)
)

const date = `[ 0-3]\d-(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)-\d\d \d\d:\d\d:\d\d[ -][A-Z]{1,3}`

// Check returns an error unless sent is a whole number of valid responses.
func Check(sent string) error {
	for c := (checker{sent}); c.rest != ""; {
		if start := c.rest; !c.response() {
			return fmt.Errorf("not RFC 1176 at %.40q, in %.200q", c.rest, start)
		}
	}
	return nil
}

type checker struct{ rest string }

func (c *checker) match(r *regexp.Regexp) bool {
	text := r.FindString(c.rest)
	c.rest = c.rest[len(text):]
	return text != ""
}

func (c *checker) word(text string) (ok bool) {
	c.rest, ok = strings.CutPrefix(c.rest, text)
	return ok
}

func (c *checker) response() bool {
	switch {
	case c.match(nameStart):
		return c.string() && c.word("\r\n")
	case c.match(fetchStart):
		for c.item() {
			if !c.word(" ") {
				return c.word(")\r\n")
			}
		}
		return false
	default:
		return c.match(wholeLine)
	}
}

func (c *checker) item() bool {
	if c.match(envelopeItem) {
		return c.list(c.string, c.string, c.addresses, c.addresses, c.addresses,
			c.addresses, c.addresses, c.addresses, c.string, c.string)
	}
	return c.match(simpleItem) || c.match(textItem) && c.string()
}

// string also takes NIL, which has the form of an atom.
func (c *checker) string() bool {
	marker := literalStart.FindString(c.rest)
	if marker == "" {
		return c.match(simpleString)
	}
	size, _ := strconv.Atoi(strings.Trim(marker, "{}\r\n"))
	if len(marker)+size > len(c.rest) {
		return false
	}
	c.rest = c.rest[len(marker)+size:]
	return true
}

func (c *checker) addresses() bool {
	if c.word("NIL") {
		return true
	}
	if !c.word("(") {
		return false
	}
	for c.list(c.string, c.string, c.string, c.string) {
		if c.word(")") {
			return true
		}
	}
	return false
}

func (c *checker) list(members ...func() bool) bool {
	before := "("
	for _, member := range members {
		if !c.word(before) || !member() {
			return false
		}
		before = " "
	}
	return c.word(")")
}
