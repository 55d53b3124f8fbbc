package imap2

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// oldString reads an IMAP2 string from a command. An atom there runs to the
// next space, and may hold the wildcards and parentheses that IMAP4's may not.
func oldString(p *wire.Parser) string {
	if c := p.Peek(); c == '"' || c == '{' {
		return p.AString()
	}
	atom := p.Run(func(c byte) bool { return c > ' ' })
	if len(atom) == 0 {
		p.Fail("expected a string")
	}
	return string(atom)
}

// appendOldString appends text as a quoted string, or as a literal in held
// form. IMAP2 has no escapes in a quoted string, and no empty one.
func appendOldString(dst []byte, text string) []byte {
	if text == "" || !isASCII(text) || strings.ContainsAny(text, `"{%\`) || strings.HasSuffix(text, "}") {
		return fmt.Appendf(dst, "{%d}\r\n%s", len(text), text)
	}
	return fmt.Appendf(dst, `"%s"`, text)
}

var plainWord = regexp.MustCompile(`^[\w.,:;/&#~@+=$!?'^*-]+$`)

// oldAString is appendOldString, but leaves a plain word bare.
func oldAString(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return string(appendOldString(nil, text))
}

// isASCII reports whether text is all printable ASCII.
func isASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
}

const (
	flagSeen   = `\Seen`
	flagRecent = `\Recent`
)

// systemFlags returns the flags that IMAP2 defines and a client can set.
func systemFlags() []string { return []string{`\Answered`, `\Flagged`, `\Deleted`, flagSeen} }

var keyword = regexp.MustCompile(`^[!#$&'+-\[^-z|}~]+$`)

// commonFlag returns a flag's canonical form, or "" unless both protocols have it.
func commonFlag(flag string) string {
	if keyword.MatchString(flag) {
		return flag
	}
	for _, system := range append(systemFlags(), flagRecent) {
		if strings.EqualFold(flag, system) {
			return system
		}
	}
	return ""
}

// readFlags reads a list of flags, or flags without parentheses up to the end
// of the text. It returns those that both protocols have, and counts the others.
func readFlags(p *wire.Parser) (flags []string, others int) {
	read := func() {
		word := p.Run(func(c byte) bool { return c > ' ' && c != '(' && c != ')' })
		if flag := commonFlag(string(word)); flag != "" {
			flags = append(flags, flag)
		} else if others++; len(word) == 0 {
			p.Fail("expected a flag")
		}
	}
	if p.Peek() == '(' {
		p.List(read)
		return flags, others
	}
	for read(); p.Accept(' '); {
		read()
	}
	return flags, others
}

func flagList(flags []string) string { return "(" + strings.Join(flags, " ") + ")" }

func without(flags []string, flag string) []string {
	return slices.DeleteFunc(slices.Clone(flags), func(f string) bool { return f == flag })
}

// readSet reads a set of message numbers or UIDs, and returns it sorted and
// without overlaps. "*" stands for star, and is refused if that is 0.
func readSet(p *wire.Parser, star uint32) wire.UIDSet {
	read := func() uint32 {
		if star != 0 && p.Accept('*') {
			return star
		}
		n := p.Number32()
		if n == 0 {
			p.Fail("messages are numbered from 1")
		}
		return n
	}
	var ranges, set wire.UIDSet
	for more := true; more; more = p.Accept(',') {
		first := read()
		last := first
		if p.Accept(':') {
			last = read()
		}
		ranges = append(ranges, wire.UIDRange{First: min(first, last), Last: max(first, last)})
	}
	slices.SortFunc(ranges, func(a, b wire.UIDRange) int { return cmp.Compare(a.First, b.First) })
	for _, r := range ranges {
		if n := len(set); n > 0 && r.First <= set[n-1].Last {
			set[n-1].Last = max(set[n-1].Last, r.Last)
		} else {
			set.AddRange(r)
		}
	}
	return set
}

// readDate reads the date of a search key.
func readDate(p *wire.Parser, text string) time.Time {
	t, ok := parseDate(text)
	if !ok {
		p.Fail("expected a date such as 1-Oct-87")
	}
	return dayOf(t)
}
