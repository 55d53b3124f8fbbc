package handover

import (
	"slices"
	"strconv"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// maxListings bounds the tries at listing a mailbox from which others keep expunging.
const maxListings = 5

// An Opened is a mailbox that has been selected on the new backend.
type Opened struct {
	View
	// FlagResponses are the FLAGS and PERMANENTFLAGS responses, to pass on.
	FlagResponses [2][]byte
	// Recognized is set if a message has the same UID and bytes as on the old backend.
	Recognized bool

	exists int
}

// Open selects a mailbox on c as old had it, and lists its messages. With
// withModSeq, CONDSTORE is on. After an error, the caller must leave the mailbox.
func Open(c *backend.Conn, mailbox string, old *View, withModSeq bool) (*Opened, error) {
	o, others := new(Opened), c.Unclaimed
	defer func() { c.Unclaimed = others }()
	c.Unclaimed = func(head wire.Head) error { return o.note(c, head) }
	verb, items := "SELECT", "UID FLAGS"
	if old.ReadOnly {
		verb = "EXAMINE"
	}
	status, err := c.Do(wire.Command(verb, mailbox))
	switch {
	case err != nil:
		return nil, err
	case !status.OK():
		return nil, status
	case o.UIDValidity != old.UIDValidity || o.UIDNext < old.UIDNext:
		return nil, differs("it has UIDVALIDITY %d and UIDNEXT %d, after %d and %d", o.UIDValidity, o.UIDNext, old.UIDValidity, old.UIDNext)
	case status.Code == "READ-ONLY" && !old.ReadOnly:
		return nil, differs("it is read-only")
	case withModSeq && o.HighestModSeq != 0:
		items += " MODSEQ"
	}
	if err := o.compareSamples(c, old); err != nil {
		return nil, err
	}
	if len(old.Saved) > 0 {
		if err := c.Must([]byte("UID SEARCH RETURN (SAVE) UID " + old.Saved.String())); err != nil {
			return nil, err
		}
	}
	return o, o.list(c, items)
}

// Exists returns the number of messages, which may have grown since they were listed.
func (o *Opened) Exists() int { return o.exists }

func (o *Opened) note(c *backend.Conn, head wire.Head) error {
	number, _ := strconv.Atoi(string(head.Number))
	exists, expunge, vanished, flags, isText := head.Is("EXISTS"), head.Is("EXPUNGE"), head.Is("VANISHED"), head.Is("FLAGS"), head.IsText()
	held, err := c.Hold(nil)
	switch {
	case err != nil:
		return err
	case exists:
		o.exists = number
	case expunge:
		o.exists--
	case vanished:
		o.exists -= CountVanished(held)
	case flags:
		o.FlagResponses[0] = held
	case isText:
		status := wire.ParseStatus(held)
		if o.Update(status); status.Code == "PERMANENTFLAGS" {
			o.FlagResponses[1] = status.Append([]byte("* "))
		}
	}
	return nil
}

// CountVanished returns by how much a VANISHED response lowers the number of messages (RFC 7162 3.2.10).
func CountVanished(held []byte) int {
	p := backend.AfterHead(held)
	if uids := p.UIDSet(); p.Err() == nil { // With (EARLIER) first, it is an error.
		return uids.Len()
	}
	return 0
}

// compareSamples tells the same mailbox from one that has the same UIDVALIDITY by chance.
func (o *Opened) compareSamples(c *backend.Conn, old *View) error {
	var uids wire.UIDSet
	for uid := range old.samples {
		uids.Add(uid)
	}
	samples, err := sample(c, uids.Sorted())
	for uid, start := range samples {
		if was, asked := old.samples[uid]; asked && was != start {
			return differs("UID %d is another message", uid)
		}
		o.Recognized = true
	}
	return err
}

func (o *Opened) list(c *backend.Conn, items string) error {
	for range maxListings {
		if o.exists > MaxMessages {
			return differs("it has more than %d messages", MaxMessages)
		}
		o.Messages = make([]Message, max(o.exists, 0))
		err := fetchAll(c, len(o.Messages), items, func(i int, m Message, hasFlags bool) {
			if m.UID = max(m.UID, o.Messages[i].UID); hasFlags {
				o.Messages[i] = m
			}
		})
		if err != nil || !slices.ContainsFunc(o.Messages, func(m Message) bool { return m.UID == 0 }) {
			return err
		}
		// The server says nothing of a message that has just been expunged, and waits to report that.
		if err := c.Must([]byte("NOOP")); err != nil {
			return err
		}
	}
	return differs("its messages cannot be listed")
}
