package imap2

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/imap2/rfc822"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

const (
	// batchSize is how many messages one command names. It bounds what is
	// held, and keeps lines short.
	batchSize = 64
	// maxName bounds one name that FIND returns, and maxNames all of them, in bytes.
	maxName  = 4096
	maxNames = 16 << 20
)

// A server is a connection to an IMAP2 server, and what it has said.
type server struct {
	caller
	box     *mailbox // nil if none is open
	warning string   // the last untagged NO or BAD
	bye     string

	// While set, these take what a command asked for. item reports whether it did.
	name func(string) error
	item func(uid uint32, it item) bool
}

func newServer(conn *netio.Conn) *server {
	s := new(server)
	s.caller = caller{conn: conn, data: s.absorb}
	return s
}

// absorb notes an untagged response. Nothing is passed on from here, since the
// client may be in the middle of a response of its own.
func (s *server) absorb(head wire.Head) error {
	if head.IsText() {
		status, err := readStatus(s.conn)
		if status.Kind == "BYE" {
			s.bye = status.Text
		} else if !status.OK() {
			s.warning = status.Text
		}
		return err
	}
	name, n := strings.ToUpper(string(head.Word)), number(head)
	if name == "FETCH" || name == "STORE" { // RFC 2062 7.3.OBS.2
		return readFetch(s.conn, func(it item) error {
			s.absorbItem(n, it)
			return nil
		})
	}
	p, err := readData(s.conn)
	switch {
	case err != nil:
		return err
	case (name == "MAILBOX" || name == "BBOARD") && s.name != nil:
		// Servers send a name with spaces both quoted and as it is.
		if c := p.Space().Peek(); c != '"' && c != '{' {
			return s.name(string(p.Rest()))
		}
		if found := p.AString(); p.End() == nil {
			return s.name(found)
		}
	case s.box == nil:
	case name == "EXISTS":
		return s.box.setExists(n)
	case name == "EXPUNGE":
		return s.box.expunge(n)
	case name == "RECENT":
		s.box.recent = n
	case name == "FLAGS":
		flags, _ := readFlags(p.Space())
		s.box.flags, s.box.newFlags = without(flags, flagRecent), true
	}
	return p.Err()
}

func (s *server) absorbItem(n uint32, it item) {
	if s.box == nil {
		return
	}
	uid := s.box.uid(n)
	if uid != 0 {
		s.box.cache.put(uid, it)
	}
	if uid != 0 && (s.item == nil || !s.item(uid, it)) && it.name == "FLAGS" {
		s.box.changed[uid] = true
	}
}

func (s *server) login(user, password string) error {
	return s.do("LOGIN " + oldAString(user) + " " + oldAString(password))
}

// find returns every name of one kind: MAILBOXES or BBOARDS.
func (s *server) find(what string) ([]string, error) {
	var names []string
	size := 0
	s.name = func(name string) error {
		if size += len(name) + 1; size > maxNames || len(name) > maxName {
			return netio.ErrTooLong
		}
		names = append(names, name)
		return nil
	}
	defer func() { s.name = nil }()
	status, err := s.call([]byte("FIND " + what + " *"))
	if status.Kind == "BAD" && !isFatal(err) { // FIND is optional.
		return nil, nil
	}
	return names, err
}

// open selects a mailbox or bulletin board by the server's own name for it.
func (s *server) open(name string) error {
	command := "SELECT " + oldAString(name)
	if board, ok := strings.CutPrefix(name, boardPrefix); ok {
		command = "BBOARD " + oldAString(board)
	}
	s.box = &mailbox{name: name, flags: systemFlags(), changed: map[uint32]bool{}}
	status, err := s.call([]byte(command))
	if err != nil {
		s.box = nil
		return err
	}
	s.box.readOnly = status.Code == "READ-ONLY"
	return nil
}

// about runs a command about some messages, whose data goes to each.
func (s *server) about(uids []uint32, verb, args string, each func(uid uint32, it item)) error {
	set := s.box.sequence(uids)
	if set == nil {
		return nil
	}
	s.item = func(uid uint32, it item) bool {
		asked := numberIn(uids, uid) != 0
		if asked && each != nil {
			each(uid, it)
		}
		return asked
	}
	defer func() { s.item = nil }()
	return s.do(fmt.Sprintf("%s %s %s", verb, set, args))
}

// A message is what can be learned of one without marking it \Seen.
type message struct {
	uid      uint32
	flags    []string
	date     time.Time
	size     int64
	envelope *rfc822.Envelope
	header   rfc822.Header
	has      []string // the items that the server sent, and could be held
}

func (m *message) take(it item) {
	switch it.name {
	case "FLAGS":
		m.flags = it.flags
	case "INTERNALDATE":
		m.date = it.date
	case "RFC822.SIZE":
		m.size = it.size
	case "ENVELOPE":
		m.envelope = it.envelope
	case "RFC822.HEADER":
		if it.size > rfc822.MaxHeaders {
			return
		}
		text, _ := io.ReadAll(it.text) // A failure recurs when the response is read on.
		m.header = rfc822.Header(text)
	}
	if !slices.Contains(m.has, it.name) {
		m.has = append(m.has, it.name)
	}
}

var errIncomplete = no("UNAVAILABLE", "The IMAP2 server left out data about a message, or its header is over 1 MiB")

// describe fetches items for messages, size at a time, and calls each for every
// one that still exists. each may send commands.
func (s *server) describe(uids []uint32, items []string, size int, each func(*message) error) error {
	var incomplete error
	for batch := range slices.Chunk(uids, size) {
		messages := make([]message, len(batch))
		if len(items) > 0 {
			take := func(uid uint32, it item) {
				if slices.Contains(items, it.name) {
					messages[numberIn(batch, uid)-1].take(it)
				} else if it.name == "FLAGS" {
					s.box.changed[uid] = true
				}
			}
			if err := s.about(batch, "FETCH", "("+strings.Join(items, " ")+")", take); err != nil {
				return err
			}
		}
		for i, m := range messages {
			m.uid = batch[i]
			s.box.cache.fill(&m, items)
			switch {
			case numberIn(s.box.live, m.uid) == 0:
			case slices.ContainsFunc(items, func(name string) bool { return !slices.Contains(m.has, name) }):
				incomplete = errIncomplete
			default:
				if err := each(&m); err != nil {
					return err
				}
			}
		}
	}
	return incomplete
}

// text streams a message's RFC822 or RFC822.TEXT to read, which marks it \Seen.
func (s *server) text(uid uint32, name string, read func(r io.Reader, size int64)) error {
	sent := false
	err := s.about([]uint32{uid}, "FETCH", name, func(_ uint32, it item) {
		if it.name == name && !sent {
			sent = true
			read(it.text, it.size)
		}
	})
	if err == nil && !sent {
		return errIncomplete
	}
	return err
}

// markSeen sets or clears \Seen, and tells the client nothing. A server that
// refuses has a read-only mailbox, in which fetching changed nothing either.
func (s *server) markSeen(uids []uint32, seen bool) error {
	how := "-FLAGS"
	if seen {
		how = "+FLAGS"
	}
	for batch := range slices.Chunk(uids, batchSize) {
		if s.box.readOnly {
			break
		}
		if err := s.about(batch, "STORE", how+` (\Seen)`, nil); isFatal(err) {
			return err
		}
	}
	return nil
}

// matching returns the UIDs of the messages that match an IMAP2 search.
func (s *server) matching(criteria string) ([]uint32, error) {
	before := s.box.lastUID - uint32(len(s.box.live))
	found, err := s.search("SEARCH " + criteria)
	if err != nil {
		return nil, err
	}
	if s.box.lastUID-uint32(len(s.box.live)) != before {
		return nil, no("EXPUNGEISSUED", "Messages were renumbered during the search; try again")
	}
	for i, n := range found {
		found[i] = s.box.uid(n)
	}
	return slices.DeleteFunc(found, func(uid uint32) bool { return uid == 0 }), nil
}
