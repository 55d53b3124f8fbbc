package listing

import (
	"strings"
	"unicode/utf8"
)

// A Pattern matches mailbox names. Its cost is at worst the product of the
// name's length and its own, whatever its wildcards.
type Pattern struct {
	parts []string // runs of text, and single wildcards
	imap2 bool
}

// Compile returns the pattern of a LIST command, where % matches anything but
// the hierarchy delimiter.
func Compile(text string) Pattern {
	var p Pattern
	for text != "" {
		n := strings.IndexAny(text, "*%")
		if n < 0 {
			n = len(text)
		}
		n = max(n, 1)
		p.parts, text = append(p.parts, text[:n]), text[n:]
	}
	return p
}

// CompileFind returns the pattern of RFC 1176's FIND, where % matches one character.
func CompileFind(text string) Pattern {
	p := Compile(text)
	p.imap2 = true
	return p
}

// Match reports whether the pattern matches a name. Only the first levels bytes
// of the name can hold a delimiter; an administrator's @domain follows them.
func (p Pattern) Match(name string, delimiter byte, levels int) bool {
	if len(p.parts) == 1 && p.parts[0] == "*" {
		return true
	}
	// reached[i] says that the parts so far can match name[:i].
	var small [128]bool
	reached := small[:]
	if len(name) >= len(small) {
		reached = make([]bool, len(name)+1)
	}
	reached = reached[:len(name)+1]
	reached[0] = true
	for _, part := range p.parts {
		if part == "*" || part == "%" && !p.imap2 {
			for i := range len(name) {
				reached[i+1] = reached[i+1] || reached[i] && (part == "*" || name[i] != delimiter || i >= levels)
			}
		} else if !advance(reached, name, part) {
			return false
		}
	}
	return reached[len(name)]
}

// advance moves each reached position past a run of text, or for %, past one
// character. It reports whether any is left.
func advance(reached []bool, name, part string) (alive bool) {
	for i := len(name); i >= 0; i-- {
		if !reached[i] {
			continue
		}
		reached[i] = false
		n := 0
		if part == "%" {
			if i < len(name) && utf8.RuneStart(name[i]) {
				_, n = utf8.DecodeRuneInString(name[i:])
			}
		} else if strings.HasPrefix(name[i:], part) {
			n = len(part)
		}
		if n > 0 {
			reached[i+n], alive = true, true
		}
	}
	return alive
}
