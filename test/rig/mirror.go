package rig

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// A Mirror is a client that knows its selected mailbox from untagged responses
// alone. It fails the test at a response that contradicts what it knows.
type Mirror struct {
	*lab.Client
	t        *testing.T
	Messages []Mirrored
	// subjects has what each UID has been seen to mean.
	subjects map[int]string
}

// A Mirrored is what a Mirror knows of a message. A field is zero until it has been told.
type Mirrored struct {
	UID, ModSeq int
	Flags       string // sorted, in parentheses, and without \Recent
}

// NewMirror selects a mailbox.
func NewMirror(t *testing.T, c *lab.Client, mailbox string) *Mirror {
	t.Helper()
	m := NewMirrorWith(t, c, "SELECT "+lab.Quote(mailbox), func(string) {})
	m.FetchUnknown()
	return m
}

// NewMirrorWith runs a SELECT, shows its responses to see, and asks for no more.
func NewMirrorWith(t *testing.T, c *lab.Client, command string, see func(response string)) *Mirror {
	t.Helper()
	m := &Mirror{Client: c, t: t, subjects: map[int]string{}}
	for _, response := range m.OK(command).Untagged {
		see(response)
	}
	return m
}

var (
	numbered     = regexp.MustCompile(`(?s)^\* (\d+) (EXISTS|EXPUNGE|FETCH)(.*)`)
	keepsNumbers = regexp.MustCompile(`^(FETCH|STORE|SEARCH|SORT|THREAD) `)
	uidItem      = regexp.MustCompile(`[( ]UID (\d+)`)
	modSeqItem   = regexp.MustCompile(`MODSEQ \((\d+)\)`)
	flagsItem    = regexp.MustCompile(`[( ]FLAGS \(([^)]*)\)`)
	subjectLine  = regexp.MustCompile(`\nSubject: ([^\r]*)`)
)

// Do runs a command, and takes in its responses.
func (m *Mirror) Do(command string) lab.Reply {
	m.t.Helper()
	reply := m.Client.Do(command)
	for _, response := range reply.Untagged {
		if m.ApplyResponse(response) && keepsNumbers.MatchString(command) {
			m.t.Fatalf("%s came during %s", response, command)
		}
	}
	return reply
}

// OK is Do for a command that must succeed.
func (m *Mirror) OK(command string) lab.Reply {
	m.t.Helper()
	reply := m.Do(command)
	if reply.Status != "OK" {
		m.t.Fatalf("%s: %s", command, reply)
	}
	return reply
}

// FetchUnknown asks for the UIDs and flags of new messages, and of no others.
func (m *Mirror) FetchUnknown() {
	m.t.Helper()
	for range 100 {
		at := slices.IndexFunc(m.Messages, func(known Mirrored) bool { return known.UID == 0 || known.Flags == "" })
		if at < 0 {
			return
		}
		if m.Do(fmt.Sprintf("FETCH %d:%d (UID FLAGS)", at+1, len(m.Messages))); m.Messages[at].UID == 0 {
			m.OK("NOOP") // It has been expunged.
		}
	}
	m.t.Fatalf("some messages have no UID: %v", m.Messages)
}

// ApplyResponse takes in one response, and reports whether it renumbers the messages.
func (m *Mirror) ApplyResponse(response string) (renumbers bool) {
	m.t.Helper()
	if set, ok := strings.CutPrefix(response, "* VANISHED "); ok && set[0] != '(' {
		m.vanish(ParseSet(set))
		return true
	}
	match := numbered.FindStringSubmatch(response)
	if match == nil {
		return false
	}
	number, _ := strconv.Atoi(match[1])
	switch {
	case match[2] == "EXISTS" && number >= len(m.Messages):
		m.Messages = append(m.Messages, make([]Mirrored, number-len(m.Messages))...)
	case match[2] == "EXISTS" || number < 1 || number > len(m.Messages):
		m.t.Fatalf("%s, with %d messages", response, len(m.Messages))
	case match[2] == "EXPUNGE":
		m.Messages = slices.Delete(m.Messages, number-1, number)
	default:
		m.applyFetch(number-1, match[3])
	}
	return match[2] == "EXPUNGE"
}

func (m *Mirror) vanish(uids []int) {
	m.t.Helper()
	for _, uid := range uids {
		at := slices.IndexFunc(m.Messages, func(known Mirrored) bool { return known.UID == uid })
		if at < 0 {
			at = slices.IndexFunc(m.Messages, func(known Mirrored) bool { return known.UID == 0 })
		}
		if at < 0 {
			m.t.Fatalf("UID %d has vanished, but is not among %v", uid, m.Messages)
		}
		m.Messages = slices.Delete(m.Messages, at, at+1)
	}
}

func (m *Mirror) applyFetch(index int, items string) {
	m.t.Helper()
	known := &m.Messages[index]
	if uid := numberIn(uidItem, items); uid != 0 {
		if known.UID != 0 && known.UID != uid || index > 0 && m.Messages[index-1].UID >= uid {
			m.t.Fatalf("message %d has UID %d, among %v", index+1, uid, m.Messages)
		}
		known.UID = uid
	}
	if modSeq := numberIn(modSeqItem, items); modSeq != 0 {
		if modSeq < known.ModSeq {
			m.t.Fatalf("the mod-sequence of UID %d has gone from %d back to %d", known.UID, known.ModSeq, modSeq)
		}
		known.ModSeq = modSeq
	}
	if match := flagsItem.FindStringSubmatch(items); match != nil {
		flags := slices.DeleteFunc(strings.Fields(match[1]), func(flag string) bool { return flag == `\Recent` })
		slices.Sort(flags)
		known.Flags = "(" + strings.Join(flags, " ") + ")"
	}
	if match := subjectLine.FindStringSubmatch(items); match != nil && known.UID != 0 {
		if before, seen := m.subjects[known.UID]; seen && before != match[1] {
			m.t.Fatalf("UID %d was %q, and is now %q", known.UID, before, match[1])
		}
		m.subjects[known.UID] = match[1]
	}
}

func numberIn(item *regexp.Regexp, text string) (n int) {
	if match := item.FindStringSubmatch(text); match != nil {
		n, _ = strconv.Atoi(match[1])
	}
	return n
}

// String returns each message's UID and flags.
func (m *Mirror) String() string {
	var text []string
	for _, known := range m.Messages {
		text = append(text, strconv.Itoa(known.UID)+known.Flags)
	}
	return strings.Join(text, " ")
}

// ExpectAs checks that the mirror knows what a new session finds in a mailbox.
func (m *Mirror) ExpectAs(c *lab.Client, mailbox string) {
	m.t.Helper()
	m.OK("NOOP")
	m.FetchUnknown()
	if truth := NewMirror(m.t, c, mailbox); m.String() != truth.String() {
		m.t.Fatalf("the client knows\n%s\nbut the mailbox has\n%s", m, truth)
	}
}

// ParseSet returns the numbers in a set such as 1:3,7.
func ParseSet(set string) (numbers []int) {
	for member := range strings.SplitSeq(set, ",") {
		from, to, _ := strings.Cut(member, ":")
		first, _ := strconv.Atoi(from)
		last, _ := strconv.Atoi(to)
		for n := first; n <= max(first, last); n++ {
			numbers = append(numbers, n)
		}
	}
	return numbers
}
