package capability

import (
	"bytes"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// ImpliesCondstore reports whether a command turns CONDSTORE on without ENABLE
// (RFC 7162 3.1). command is in upper case. args leave out any mailbox.
func ImpliesCondstore(command string, args []byte) bool {
	command = strings.TrimPrefix(command, "UID ")
	isSearch := command == "SEARCH" || command == "SORT" || command == "THREAD"
	if command == "SORT" {
		// Its criteria have the names of search keys, but take nothing. They end with the first list that is not RETURN's.
		first, _ := nextWord(args, false)
		end := bytes.IndexByte(args, ')') + 1
		if wire.EqualFold(first, "RETURN") {
			end += bytes.IndexByte(args[end:], ')') + 1
		}
		if ImpliesCondstore("", args[:end]) {
			return true
		}
		args = args[end:]
	}
	for place, operands := 0, 0; len(args) > 0; place++ {
		var word []byte
		switch word, args = nextWord(args, command == "FETCH"); {
		case operands > 0: // It is text to look for, whatever it says.
			operands--
		case command == "STORE" && place == 1: // Flags follow, and a keyword may have any name.
			return wire.EqualFold(word, "UNCHANGEDSINCE")
		case isAnyOf(word, "MODSEQ", "HIGHESTMODSEQ", "CHANGEDSINCE", "CONDSTORE"):
			return true
		case isSearch:
			operands = wire.SearchOperands(word, args)
		}
	}
	return false
}

// nextWord returns the next atom or string. With sections, BODY[HEADER.FIELDS (To)] is one word.
func nextWord(args []byte, sections bool) (word, rest []byte) {
	for len(args) > 0 && endsWord(args[0]) {
		args = args[1:]
	}
	n := stringLength(args)
	if n == 0 {
		for inSection := false; n < len(args) && (inSection || !endsWord(args[n])); n++ {
			inSection = sections && args[n] != ']' && (inSection || args[n] == '[')
		}
	}
	return args[:n], args[n:]
}

func endsWord(c byte) bool { return c == ' ' || c == '(' || c == ')' }

func isAnyOf(word []byte, names ...string) bool {
	for _, name := range names {
		if wire.EqualFold(word, name) {
			return true
		}
	}
	return false
}

// stringLength measures the quoted string or literal that text starts with, if
// any. Unlike a [wire.Parser] it allocates nothing.
func stringLength(text []byte) int {
	p := wire.NewParser(text)
	switch {
	case p.Accept('{'):
		size := p.Number()
		return int(min(int64(bytes.IndexByte(text, '\n')+1)+min(size, int64(len(text))), int64(len(text))))
	case p.Accept('"'):
		for i := 1; i < len(text); i++ {
			switch text[i] {
			case '"':
				return i + 1
			case '\\':
				i++
			}
		}
		return len(text)
	}
	return 0
}
