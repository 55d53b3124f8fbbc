package imap2

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// validityTick is how often UIDVALIDITY grows. From validityEpoch, its 32 bits last until 2060.
const validityTick = 250 * time.Millisecond

var validityEpoch = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

func validityAt(now time.Time) uint32 { return uint32(max(now.Sub(validityEpoch)/validityTick, 1)) } //nolint:gosec // See validityTick.

// nextValidity returns a UIDVALIDITY for a numbering that starts now. An old
// server cannot say whether its messages were renumbered while nobody watched,
// so each opening has a higher one. The clock needs no state in common across
// connections, proxies and restarts. Only openings within one tick share a value.
func (b *back) nextValidity() uint32 {
	b.validity = validityAt(time.Now())
	return b.validity
}

// awaitNextValidity comes before an expunge, so that whoever opens the mailbox afterwards gets another UIDVALIDITY.
func (b *back) awaitNextValidity() {
	time.Sleep(min(validityTick, time.Until(validityEpoch.Add(time.Duration(b.validity+1)*validityTick))))
}

func (b *back) open(args *wire.Parser, examine bool) error {
	name := args.Space().AString()
	if err := end(args); err != nil {
		return err
	}
	b.deselect()
	name, err := b.oldName(name)
	if err == nil {
		err = b.server.open(name)
	}
	if err != nil {
		return plainRefusal(err)
	}
	box := b.server.box
	b.state, b.examined, box.validity = selected, examine, b.nextValidity()
	box.newFlags = true
	if box.reportCounts(b.modern, false); len(box.shown) == 0 {
		b.modern.PutString("* 0 EXISTS\r\n")
	}
	if box.recent == 0 {
		b.modern.PutString("* 0 RECENT\r\n")
	}
	access, permanent := "READ-WRITE", box.flags
	if !b.writable() {
		access, permanent = "READ-ONLY", nil
	}
	putf(b.modern, "* OK [PERMANENTFLAGS %s] Flags that can be stored", flagList(permanent))
	putf(b.modern, "* OK [UIDVALIDITY %d] New each time", box.validity)
	putf(b.modern, "* OK [UIDNEXT %d] Next UID", box.lastUID+1)
	putf(b.modern, "* NO [UIDNOTSTICKY] UIDs last only while this mailbox is selected")
	return wire.Status{Kind: "OK", Code: access, Text: "Selected"}
}

// plainRefusal turns an old server's refusal into a NO without a code. Its BAD
// is no fault of the client's, and its brackets mean nothing in IMAP4.
func plainRefusal(err error) error {
	if refusal, ok := errors.AsType[wire.Status](err); ok && refusal.Code != "UNAVAILABLE" {
		return no("", refusal.Text)
	}
	return err
}

func (b *back) writable() bool { return !b.examined && !b.server.box.readOnly }

// deselect forgets the mailbox. IMAP2 cannot close one without opening another.
func (b *back) deselect() {
	b.state, b.server.box, b.structureUID, b.structure = loggedIn, nil, 0, nil
}

func (b *back) unselect(args *wire.Parser) error {
	err := end(args)
	if err == nil {
		b.deselect()
	}
	return err
}

func (b *back) close(args *wire.Parser) error {
	if err := end(args); err != nil {
		return err
	}
	if b.writable() {
		b.awaitNextValidity()
		if err := b.server.do("EXPUNGE"); isFatal(err) {
			return err
		}
	}
	b.deselect()
	return nil
}

func (b *back) status(args *wire.Parser) error {
	name := args.Space().AString()
	var items []string
	args.Space().List(func() { items = append(items, args.Keyword()) })
	if err := end(args); err != nil {
		return err
	}
	oldName, err := b.oldName(name)
	if err != nil {
		return err
	}
	var counts map[string]uint32
	switch {
	case b.state != selected:
		counts, err = b.count(b.server, oldName)
		b.deselect()
	case b.server.box.name == oldName:
		counts, err = b.count(b.server, oldName)
	default:
		counts, err = b.countElsewhere(oldName)
	}
	if err != nil {
		return plainRefusal(err)
	}
	for i, item := range items {
		n, known := counts[item]
		if !known {
			return no("CANNOT", "An IMAP2 server has no such status item")
		}
		items[i] = fmt.Sprint(item, " ", n)
	}
	putf(b.modern, "* STATUS %s (%s)", wire.AppendAString(nil, name), strings.Join(items, " "))
	return nil
}

// count returns the status of the mailbox that s has open, or else opens name.
func (b *back) count(s *server, name string) (map[string]uint32, error) {
	if s.box == nil {
		if err := s.open(name); err != nil {
			return nil, err
		}
		s.box.validity = b.nextValidity()
	}
	unseen, err := s.search("SEARCH UNSEEN")
	return map[string]uint32{
		"MESSAGES": uint32(len(s.box.live)), "RECENT": s.box.recent, "UNSEEN": uint32(len(unseen)),
		"UIDNEXT": s.box.lastUID + 1, "UIDVALIDITY": s.box.validity,
	}, err
}

// countElsewhere uses a connection of its own. Leaving the selected mailbox and
// coming back would lose track of its numbering.
func (b *back) countElsewhere(name string) (map[string]uint32, error) {
	unavailable := no("UNAVAILABLE", "STATUS needs a second connection to the IMAP2 server, and that failed")
	conn, hangUp, err := b.redial()
	if err != nil {
		return nil, unavailable
	}
	defer hangUp()
	s := newServer(conn)
	if greeting, err := readStatus(conn); err != nil || !greeting.OK() || s.login(b.user, b.password) != nil {
		return nil, unavailable
	}
	counts, err := b.count(s, name)
	if isFatal(err) {
		return nil, unavailable
	}
	_ = s.do("LOGOUT") // The connection ends either way.
	return counts, err
}
