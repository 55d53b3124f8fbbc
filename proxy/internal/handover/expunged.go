package handover

import (
	"bytes"
	"fmt"
	"slices"
	"sort"
	"strconv"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// An ExpungedMessage is a message that the client still counts, and the backend does not.
type ExpungedMessage struct {
	Number int // the client's
	UID    uint32
}

// Expunged is all such messages, in order.
type Expunged []ExpungedMessage

// AddTo makes a backend's view the client's.
func (list Expunged) AddTo(v *View) {
	if len(list) == 0 {
		return
	}
	all, rest := make([]Message, 0, len(v.Messages)+len(list)), v.Messages
	for _, e := range list {
		n := min(e.Number-1-len(all), len(rest))
		all, rest = append(append(all, rest[:n]...), Message{UID: e.UID}), rest[n:]
	}
	all = append(all, rest...)
	v.Messages = all
}

// vanishedPerLine keeps a line within what clients take (RFC 7162 section 4).
const vanishedPerLine = 700

// Responses returns the EXPUNGE responses, or for a client that has enabled QRESYNC, VANISHED.
func (list Expunged) Responses(vanished bool) (lines []byte) {
	if !vanished {
		for _, e := range slices.Backward(list) {
			lines = fmt.Appendf(lines, "* %d EXPUNGE\r\n", e.Number)
		}
		return lines
	}
	for some := range slices.Chunk(list, vanishedPerLine) {
		var uids wire.UIDSet
		for _, e := range some {
			uids.Add(e.UID)
		}
		lines = fmt.Appendf(lines, "* VANISHED %s\r\n", uids)
	}
	return lines
}

// ToClient returns the client's number of a backend's message.
func (list Expunged) ToClient(number int) int {
	return number + sort.Search(len(list), func(i int) bool { return list[i].Number-i > number })
}

// below counts those with a client's number below the one given.
func (list Expunged) below(number int) int {
	return sort.Search(len(list), func(i int) bool { return list[i].Number >= number })
}

// ToBackend translates a client's set of message numbers, in which * is last. It
// also reports whether the set had a message that is gone. The result may be empty.
func (list Expunged) ToBackend(set []byte, last int) (translated []byte, hadExpunged bool) {
	for member := range bytes.SplitSeq(set, []byte(",")) {
		from, to, isRange := bytes.Cut(member, []byte(":"))
		if !isRange {
			to = from
		}
		if a, b := numberOf(from, last), numberOf(to, last); a > 0 && b > 0 { // Otherwise it is $, or the backend's to refuse.
			a, b = min(a, b), max(a, b)
			before, through := list.below(a), list.below(b+1)
			if hadExpunged = hadExpunged || through > before; a-before > b-through {
				continue
			}
			member = fmt.Appendf(nil, "%d:%d", a-before, b-through)
		}
		translated = append(append(translated, member...), ',')
	}
	return bytes.TrimSuffix(translated, []byte(",")), hadExpunged
}

func numberOf(text []byte, last int) int {
	if string(text) == "*" {
		return last
	}
	n, _ := strconv.ParseUint(string(text), 10, 32)
	return int(n)
}

// SetToClient translates a backend's set of message numbers, and keeps its order.
func (list Expunged) SetToClient(set []byte) []byte {
	p := wire.NewParser(set)
	numbers := p.UIDSet()
	if p.End() != nil || numbers.Len() > 2*MaxMessages {
		return set
	}
	var translated wire.UIDSet
	for number := range numbers.All() {
		translated.Add(uint32(list.ToClient(int(number)))) //nolint:gosec // It is within the mailbox.
	}
	return []byte(translated.String())
}

// CriteriaToBackend translates the message numbers among search keys (RFC 3501 6.4.4).
func (list Expunged) CriteriaToBackend(criteria []byte, last int) (translated []byte) {
	for p, operands := wire.NewParser(criteria), 0; len(p.Rest()) > 0; {
		start := p.Rest()
		if p.Accept(' ') || p.Accept('(') || p.Accept(')') {
			translated = append(translated, start[0])
			continue
		}
		word := p.Value()
		switch {
		case p.Err() != nil:
			return append(translated, start...)
		case operands > 0:
			operands--
		case word[0] == '*' || '0' <= word[0] && word[0] <= '9':
			if word, _ = list.ToBackend(word, last); len(word) == 0 {
				word = []byte("(NOT ALL)")
			}
		default:
			operands = wire.SearchOperands(word, p.Rest())
		}
		translated = append(translated, word...)
	}
	return translated
}

// ResultToClient translates a SEARCH, SORT, THREAD or ESEARCH response that has message numbers.
func (list Expunged) ResultToClient(held []byte, extended bool) []byte {
	p := backend.AfterHead(held)
	translated := bytes.Clone(held[:len(held)-len(p.Rest())])
	for previous := []byte(nil); len(p.Rest()) > 0; {
		start := p.Rest()
		if p.Accept(' ') || p.Accept('(') || p.Accept(')') {
			translated = append(translated, start[0])
			continue
		}
		word := p.Value()
		if p.Err() != nil || extended && wire.EqualFold(word, "UID") {
			return append(translated, start...)
		}
		is := func(name string) bool { return wire.EqualFold(previous, name) }
		// The set of PARTIAL follows a range (RFC 5267 4.4).
		if !extended && !is("MODSEQ") || is("MIN") || is("MAX") || is("ALL") || is("RANGE") {
			word = list.SetToClient(word)
		}
		if translated = append(translated, word...); is("PARTIAL") {
			word = []byte("RANGE")
		}
		previous = word
	}
	return translated
}
