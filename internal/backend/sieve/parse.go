package sieve

import (
	"regexp"
	"slices"
	"strings"
)

// tokenPattern matches the tokens of RFC 5228 8.1. An unterminated comment or string
// extends to the end of the script, which keeps a scan linear in its length.
var tokenPattern = regexp.MustCompile(`(?s)#[^\n]*|/\*.*?(?:\*/|\z)|"(?:[^"\\]|\\.)*(?:"|\\?\z)|(?i:text:)(?:.*?\n\.\r?\n|.*)|:?\w+|[;{}()\[\],]`)

var (
	quotedPattern = regexp.MustCompile(`(?s)\A"(?:[^"\\]|\\.)*"\z`)
	escapePattern = regexp.MustCompile(`(?s)\\(.)`)
)

// A quotedString is a quoted string at the byte offsets [start, end) of a script.
type quotedString struct {
	start, end int
	value      string
}

// An argument is a tag in lower case, or the quoted strings of a string list. Any other argument has neither.
type argument struct {
	tag     string
	strings []quotedString
}

// A call is a command or a test, with its identifier in lower case.
type call struct {
	identifier string
	arguments  []argument
}

// parseCalls returns the commands and tests of script in order, without their nesting. It accepts any input.
func parseCalls(script string) (calls []call) {
	inCall, inList := false, false
	for _, span := range tokenPattern.FindAllStringIndex(script, -1) {
		token, next := script[span[0]:span[1]], argument{}
		switch first := token[0]; {
		case first == '#' || first == '/' || first == ',' && inList:
			continue
		case first == ']':
			inList = false
			continue
		case strings.IndexByte(";{}(),", first) >= 0:
			inCall, inList = false, false
			continue
		case first == ':':
			next.tag = strings.ToLower(token)
		case quotedPattern.MatchString(token):
			next.strings = []quotedString{{span[0], span[1], escapePattern.ReplaceAllString(token[1:len(token)-1], "$1")}}
		case first > '9' && first != '[' && !strings.Contains(token, ":"):
			calls, inCall, inList = append(calls, call{identifier: strings.ToLower(token)}), true, false
			continue
		}
		if !inCall {
			continue
		}
		if c := &calls[len(calls)-1]; inList {
			list := &c.arguments[len(c.arguments)-1]
			list.strings = append(list.strings, next.strings...)
		} else {
			c.arguments, inList = append(c.arguments, next), token == "["
		}
	}
	return calls
}

// getPositional returns the strings of the argument at offset from the end, where 1 is the
// last. Positional arguments follow all tags (RFC 5228 2.6.2).
func (c call) getPositional(offset int) []quotedString {
	if offset == 0 || offset > len(c.arguments) {
		return nil
	}
	return c.arguments[len(c.arguments)-offset].strings
}

func (c call) hasTag(tag string) bool {
	return slices.ContainsFunc(c.arguments, func(a argument) bool { return a.tag == tag })
}

// findMailboxNames returns the call's strings that name a mailbox (RFC 5228 4.1, RFC 5490, RFC 8579, RFC 8580).
func (c call) findMailboxNames() (names []quotedString) {
	switch c.identifier {
	case "fileinto", "mailboxexists":
		return c.getPositional(1)
	case "metadataexists", "specialuse_exists":
		return c.getPositional(2)
	case "metadata":
		return c.getPositional(3)
	}
	for i := 1; i < len(c.arguments); i++ {
		if tag := c.arguments[i-1].tag; tag == ":fcc" || tag == ":mailbox" {
			names = append(names, c.arguments[i].strings...)
		}
	}
	return names
}

// listLastArguments returns the strings in the last argument of each call of identifier.
func listLastArguments(calls []call, identifier string) (values []string) {
	for _, c := range calls {
		if c.identifier == identifier {
			for _, s := range c.getPositional(1) {
				values = append(values, s.value)
			}
		}
	}
	return values
}

// SelectInUse returns the active script, and those that a script in use includes (RFC 6609).
func SelectInUse(scripts []Script) (used []Script) {
	for names := []string{activeName(scripts)}; len(names) > 0; names = names[1:] {
		hasName := func(s Script) bool { return s.Name == names[0] }
		if at := slices.IndexFunc(scripts, hasName); at >= 0 && !slices.ContainsFunc(used, hasName) {
			used, names = append(used, scripts[at]), append(names, listLastArguments(parseCalls(scripts[at].Text), "include")...)
		}
	}
	return used
}

// InUse reports whether the script of a name is among those of [SelectInUse].
func InUse(scripts []Script, name string) bool {
	return slices.ContainsFunc(SelectInUse(scripts), func(s Script) bool { return s.Name == name })
}
