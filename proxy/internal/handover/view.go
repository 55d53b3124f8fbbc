// Package handover carries a client's selected mailbox from one backend to
// another that has the same messages under the same UIDs.
//
// The proxy keeps no copy of what a client knows. So [Read] asks the old backend,
// [Open] selects the mailbox on the new one, and [Compare] says what the client
// must be told. A message that is gone keeps its number until the protocol allows
// an EXPUNGE, and [Expunged] translates numbers until then.
//
// The package never writes to a client. It refuses with [ErrDiffers] wherever it
// cannot show that the client would stay right.
package handover

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// MaxMessages bounds the mailbox that can be handed over. Each message takes 64 bytes meanwhile.
const MaxMessages = 1 << 20

// ErrDiffers is the cause of the error for a mailbox that the client could tell from its old one.
var ErrDiffers = errors.New("the mailbox is not the same there")

func differs(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDiffers, fmt.Sprintf(format, args...))
}

// A Message is what a session knows of one.
type Message struct {
	UID uint32 // zero if the server no longer says
	// Unreported is set if the flags have changed, and the client has not been told.
	Unreported bool
	ModSeq     int64
	Flags      string // as [transfer.SortFlags] encodes them
}

// A View is a selected mailbox as one session sees it.
type View struct {
	backend.Selection
	// Messages are in the order of their numbers.
	Messages []Message
	// Saved is the UIDs of the search result "$" (RFC 5182).
	Saved wire.UIDSet
	// samples has the first bytes of a few messages, by UID.
	samples map[uint32]string
}

// Read returns the first count messages of c's selected mailbox. Its commands
// allow no EXPUNGE (RFC 3501 7.4.1), so the numbers are still the client's.
// withModSeq turns CONDSTORE on.
func Read(c *backend.Conn, selection backend.Selection, count int, withModSeq bool) (*View, error) {
	if count > MaxMessages {
		return nil, differs("it has more than %d messages", MaxMessages)
	}
	v, modSeq := &View{Selection: selection, Messages: make([]Message, count)}, ""
	if withModSeq {
		modSeq = " MODSEQ"
	}
	// Flags that nobody has asked for are news. So they are asked for second.
	err := fetchAll(c, count, "UID"+modSeq, func(i int, m Message, hasFlags bool) {
		known := &v.Messages[i]
		known.UID, known.ModSeq, known.Unreported = max(known.UID, m.UID), max(known.ModSeq, m.ModSeq), known.Unreported || hasFlags
	})
	if err != nil {
		return nil, err
	}
	answered := make([]bool, count)
	return v, fetchAll(c, count, "FLAGS"+modSeq, func(i int, m Message, hasFlags bool) {
		if known := &v.Messages[i]; hasFlags {
			known.Unreported = known.Unreported || answered[i] || m.ModSeq != known.ModSeq && modSeq != ""
			known.Flags, answered[i] = m.Flags, true
		}
	})
}

// fetchAll calls each for every FETCH response about the first count messages.
// A NO is no error, since servers say that of messages which have been expunged.
func fetchAll(c *backend.Conn, count int, items string, each func(index int, m Message, hasFlags bool)) error {
	if count == 0 {
		return nil
	}
	var held []byte
	spellings, others := map[string]string{}, c.Unclaimed
	defer func() { c.Unclaimed = others }()
	c.Unclaimed = func(head wire.Head) (err error) {
		if !head.Is("FETCH") {
			return others(head)
		}
		number, _ := strconv.Atoi(string(head.Number))
		if held, err = c.Hold(held[:0]); err != nil {
			return err
		}
		m, hasFlags, err := parseFetch(held, spellings)
		if err != nil {
			return c.Fail(err)
		}
		if 0 < number && number <= count {
			each(number-1, m, hasFlags)
		}
		return nil
	}
	status, err := c.Do(fmt.Appendf(nil, "FETCH 1:%d (%s)", count, items))
	if err == nil && status.Kind == "BAD" {
		return status
	}
	return err
}

// parseFetch shares the text of equal flags between messages, through spellings.
func parseFetch(held []byte, spellings map[string]string) (m Message, hasFlags bool, _ error) {
	p := backend.AfterHead(held)
	p.List(func() {
		switch {
		case p.AcceptKeyword("UID"):
			m.UID = p.Space().Number32()
		case p.AcceptKeyword("MODSEQ"):
			p.Space().List(func() { m.ModSeq = p.Number() })
		case p.AcceptKeyword("FLAGS"):
			list := p.Space().Value()
			if m.Flags, hasFlags = spellings[string(list)]; !hasFlags {
				m.Flags, hasFlags = transfer.SortFlags(string(list)), true
				spellings[string(list)] = m.Flags
			}
		default:
			p.Value()
			p.Space().Value()
		}
	})
	return m, hasFlags, p.Err()
}

// How many of the newest messages are compared, and how much of each.
const (
	sampled     = 8
	sampleBytes = 1024
)

// Finish reads the rest of what the old backend knows. It may renumber the messages there.
func (v *View) Finish(c *backend.Conn, hasSavedSearch bool) (err error) {
	if hasSavedSearch {
		if v.Saved, err = c.Search("UID $"); err != nil {
			return err
		}
	}
	var newest wire.UIDSet
	for _, m := range v.Messages[max(0, len(v.Messages)-sampled):] {
		if m.UID != 0 {
			newest.Add(m.UID)
		}
	}
	v.samples, err = sample(c, newest)
	return err
}

// sample leaves out the messages that cannot be read.
func sample(c *backend.Conn, uids wire.UIDSet) (map[uint32]string, error) {
	samples := map[uint32]string{}
	if len(uids) == 0 {
		return samples, nil
	}
	_ = transfer.FetchItems(c, uids.String(), fmt.Sprintf("BODY.PEEK[]<0.%d>", sampleBytes), func(uid uint32, values map[string][]byte) error {
		p := wire.NewParser(values["BODY[]"])
		if start, _ := p.NString(); start != "" {
			samples[uid] = strings.Clone(start)
		}
		return nil
	})
	return samples, c.Failure()
}
