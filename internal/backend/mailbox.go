package backend

import (
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Selection is what a server says when a mailbox is opened.
type Selection struct {
	UIDValidity, UIDNext uint32
	// HighestModSeq is zero unless the mailbox has mod-sequences, and CONDSTORE is on.
	HighestModSeq int64
	// ID is the MAILBOXID of RFC 8474, or empty.
	ID       string
	ReadOnly bool
}

// Update applies the response code of status, if it describes the mailbox.
func (s *Selection) Update(status wire.Status) {
	p := wire.NewParser([]byte(status.Args))
	switch status.Code {
	case "UIDVALIDITY":
		s.UIDValidity = p.Number32()
	case "UIDNEXT":
		s.UIDNext = p.Number32()
	case "HIGHESTMODSEQ":
		s.HighestModSeq = p.Number()
	case "MAILBOXID":
		s.ID = strings.Trim(status.Args, "()")
	}
}

// ClaimOK returns the claim of untagged OK responses.
func ClaimOK(each func(wire.Status)) Claim {
	return Claim{"OK", func(p *wire.Parser) error {
		each(wire.ParseStatus(append([]byte("* OK "), p.Rest()...)))
		return nil
	}}
}

// Select opens a mailbox, given in wire form. A refusal is a wire.Status.
func (c *Conn) Select(mailbox string, readOnly bool) (Selection, error) {
	verb := "SELECT"
	if readOnly {
		verb = "EXAMINE"
	}
	var s Selection
	status, err := c.Do(wire.Command(verb, mailbox), ClaimOK(s.Update))
	if err == nil && !status.OK() {
		err = status
	}
	s.ReadOnly = readOnly || status.Code == "READ-ONLY"
	return s, err
}

// SelectAndCount is Select, and also returns the number of messages. c.Unclaimed must be nil.
func (c *Conn) SelectAndCount(mailbox string, readOnly bool) (s Selection, count int, err error) {
	c.Unclaimed = func(head wire.Head) error {
		if head.Is("EXISTS") {
			count, _ = strconv.Atoi(string(head.Number))
		}
		return c.Discard(head)
	}
	defer func() { c.Unclaimed = nil }()
	s, err = c.Select(mailbox, readOnly)
	return s, count, err
}

// Unselect leaves the selected mailbox, if there is one. It never uses CLOSE,
// which would expunge (RFC 3501 6.4.2).
func (c *Conn) Unselect() error {
	command := []byte("UNSELECT")
	if !c.Capabilities.Has("UNSELECT") && !c.Capabilities.Has("IMAP4REV2") {
		// A failed EXAMINE leaves nothing selected (RFC 3501 6.3.1).
		command = []byte("EXAMINE imapproxy-unselect-a7c0e93b")
	}
	_, err := c.Do(command)
	return err
}

// Status returns the numeric status items of a mailbox, by upper-case name.
func (c *Conn) Status(mailbox string, items ...string) (map[string]int64, error) {
	values := map[string]int64{}
	return values, c.Must(formatStatus(mailbox, items), Claim{"STATUS", func(p *wire.Parser) error {
		p.AString()
		readStatusValues(p, values)
		return nil
	}})
}

func formatStatus(mailbox string, items []string) []byte {
	return append(wire.Command("STATUS", mailbox), " ("+strings.Join(items, " ")+")"...)
}

func readStatusValues(p *wire.Parser, values map[string]int64) {
	p.Space().List(func() {
		item := p.Keyword()
		values[item], _ = strconv.ParseInt(string(p.Space().Value()), 10, 64)
	})
}

// A StatusResult is the values of one STATUS, or its refusal.
type StatusResult struct {
	Values  map[string]int64
	Refusal error
}

// StatusAll is Status for distinct mailboxes, pipelined.
func (c *Conn) StatusAll(mailboxes []string, items ...string) ([]StatusResult, error) {
	commands, byName := make([][]byte, len(mailboxes)), make(map[string]map[string]int64, len(mailboxes))
	for i, mailbox := range mailboxes {
		commands[i] = formatStatus(mailbox, items)
	}
	statuses, err := c.DoAll(commands, Claim{"STATUS", func(p *wire.Parser) error {
		name, values := p.AString(), map[string]int64{}
		readStatusValues(p, values)
		byName[name] = values
		return nil
	}})
	results := make([]StatusResult, len(statuses))
	for i, status := range statuses {
		if results[i].Values = byName[mailboxes[i]]; !status.OK() {
			results[i].Refusal = status
		} else if results[i].Values == nil && err == nil { // The server has encoded the name in another way.
			results[i].Values, results[i].Refusal = c.Status(mailboxes[i], items...)
			err = c.Failure()
		}
	}
	return results, err
}

// Search returns the UIDs of the selected mailbox's messages that meet criteria.
func (c *Conn) Search(criteria string) (wire.UIDSet, error) {
	var uids wire.UIDSet
	if c.Capabilities.Has("ESEARCH") {
		// Ranges keep the reply small for a mailbox of any size.
		err := c.Must([]byte("UID SEARCH RETURN (ALL) "+criteria), Claim{"ESEARCH", func(p *wire.Parser) error {
			for more := true; more && len(p.Rest()) > 0; more = p.Accept(' ') {
				if p.AcceptKeyword("ALL") {
					uids = p.Space().UIDSet()
				} else {
					p.Value()
				}
			}
			return nil
		}})
		return uids, err
	}
	err := c.Must([]byte("UID SEARCH "+criteria), Claim{"SEARCH", func(p *wire.Parser) error {
		for more := true; more && len(p.Rest()) > 0 && p.Peek() != '('; more = p.Accept(' ') {
			uids.Add(p.Number32())
		}
		return nil
	}})
	return uids, err
}

// AllRights is the rights of RFC 4314, which mean the same on every server.
const AllRights = product.AllRights

// StandardRights returns those of [AllRights] that a server's rights stand for,
// in that order.
func (c *Conn) StandardRights(granted string) string {
	if _, modern := c.Capabilities.Value("RIGHTS"); !modern {
		granted = strings.NewReplacer("c", "kx", "d", "xte").Replace(granted) // RFC 4314 2.1.1
	}
	return strings.Map(func(right rune) rune {
		if strings.ContainsRune(granted, right) {
			return right
		}
		return -1
	}, AllRights)
}

// Rights returns the user's standard rights to a mailbox. A server that does
// not say is taken to grant them all, and is left to refuse what it will.
func (c *Conn) Rights(mailbox string) (string, error) {
	rights := AllRights
	if !c.Capabilities.Has("ACL") {
		return rights, nil
	}
	_, err := c.Do(wire.Command("MYRIGHTS", mailbox), Claim{"MYRIGHTS", func(p *wire.Parser) error {
		p.AString()
		rights = c.StandardRights(p.Space().AString())
		return nil
	}})
	return rights, err
}

// MayRemove reports whether the user may delete and expunge a mailbox's
// messages, and the mailbox itself.
func (c *Conn) MayRemove(mailbox string) (messages, itself bool, err error) {
	rights, err := c.Rights(mailbox)
	return strings.Contains(rights, "t") && strings.Contains(rights, "e"), strings.Contains(rights, "x"), err
}
