package imap2

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/imap2/rfc822"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

const (
	capabilities = "IMAP4rev1 CHILDREN IDLE NAMESPACE UNSELECT"
	// maxCommand bounds a command from the proxy, which has its own limits.
	maxCommand = 16 << 20
	// idlePoll is how often an old server is asked for news during IDLE.
	idlePoll = 30 * time.Second
)

// Back takes a connection to an IMAP2 server, before the greeting, and returns
// one on which an IMAP4rev1 server speaks. Closing the result closes conn.
//
// redial opens another connection to the same server. STATUS needs one while a
// different mailbox is selected.
func Back(conn net.Conn, redial func(context.Context) (*netio.Conn, error)) net.Conn {
	return bridge(conn, func(ctx context.Context, l *link) {
		b := &back{link: l, server: newServer(l.old)}
		b.redial = func() (*netio.Conn, func(), error) {
			c, err := redial(ctx)
			if err != nil {
				return nil, nil, err
			}
			stop := context.AfterFunc(ctx, c.Abort)
			return c, func() { c.Close(); stop() }, nil
		}
		if err := b.serve(); !b.midResponse && !errors.Is(err, errLoggedOut) {
			reason := cmp.Or(b.server.bye, err.Error())
			putStatus(l.modern, "*", wire.Status{Kind: "BYE", Code: "UNAVAILABLE", Text: "IMAP2 server: " + reason})
		}
	})
}

var errLoggedOut = errors.New("logged out")

type back struct {
	*link
	server         *server
	redial         func() (conn *netio.Conn, hangUp func(), err error)
	user, password string
	state          state
	examined       bool // the mailbox was opened by EXAMINE
	validity       uint32
	midResponse    bool // a FETCH response has been begun and not ended

	// The structure of the last message whose parts were asked for.
	structureUID uint32
	structure    *rfc822.Part
}

var backCommands = map[string]handler[*back]{
	"CAPABILITY": {anyState, (*back).capability},
	"NOOP":       {anyState, (*back).check},
	"LOGIN":      {anyState, (*back).login},
	"LOGOUT":     {anyState, (*back).logout},
	"NAMESPACE":  {loggedIn, (*back).namespace},
	"LIST":       {loggedIn, func(b *back, args *wire.Parser) error { return b.list("LIST", args) }},
	"LSUB":       {loggedIn, func(b *back, args *wire.Parser) error { return b.list("LSUB", args) }},
	"SUBSCRIBE":  {loggedIn, (*back).subscribe},
	"SELECT":     {loggedIn, func(b *back, args *wire.Parser) error { return b.open(args, false) }},
	"EXAMINE":    {loggedIn, func(b *back, args *wire.Parser) error { return b.open(args, true) }},
	"STATUS":     {loggedIn, (*back).status},
	"IDLE":       {loggedIn, (*back).idle},
	"CHECK":      {selected, (*back).check},
	"UNSELECT":   {selected, (*back).unselect},
	"CLOSE":      {selected, (*back).close},
	"EXPUNGE":    {selected, (*back).expunge},
	"FETCH":      {selected, byNumber((*back).fetch)},
	"SEARCH":     {selected, byNumber((*back).search)},
	"STORE":      {selected, byNumber((*back).store)},
	"COPY":       {selected, byNumber((*back).copy)},
	"UID FETCH":  {selected, byUID((*back).fetch)},
	"UID SEARCH": {selected, byUID((*back).search)},
	"UID STORE":  {selected, byUID((*back).store)},
	"UID COPY":   {selected, byUID((*back).copy)},
}

func byNumber(run func(*back, *wire.Parser, bool) error) func(*back, *wire.Parser) error {
	return func(b *back, args *wire.Parser) error { return run(b, args, false) }
}

func byUID(run func(*back, *wire.Parser, bool) error) func(*back, *wire.Parser) error {
	return func(b *back, args *wire.Parser) error { return run(b, args, true) }
}

func (b *back) serve() error {
	greeting, err := readStatus(b.old)
	if err != nil {
		return err
	}
	if !greeting.OK() { // PREAUTH would vouch for a password that nobody checked.
		return errors.New("greeted with " + greeting.Error())
	}
	putStatus(b.modern, "*", wire.Status{Kind: "OK", Code: "CAPABILITY", Args: capabilities, Text: "IMAP2 server ready"})
	for err == nil {
		switch err = b.await(forever); {
		case err != nil:
		case b.old.Ready():
			err = b.server.unsolicited()
		case b.modern.Ready():
			err = b.command()
		}
	}
	return err
}

func (b *back) command() error {
	c, err := readCommand(b.modern, maxCommand)
	if err != nil {
		return err
	}
	if c.verb == "UID" {
		c.verb += " " + c.args.Space().Keyword()
	}
	status := no("CANNOT", "An IMAP2 server cannot do this")
	if _, known := backCommands[c.verb]; known {
		if status, err = dispatch(backCommands, b, b.state, c); err != nil {
			return err
		}
	}
	if err := b.report(c.verb != "FETCH" && c.verb != "STORE" && c.verb != "SEARCH"); err != nil {
		return err
	}
	if putStatus(b.modern, c.tag, status); c.verb == "LOGOUT" {
		return errLoggedOut
	}
	return nil
}

// report tells the client what the server has said meanwhile.
func (b *back) report(mayExpunge bool) error {
	if b.server.warning != "" {
		putStatus(b.modern, "*", no("", "IMAP2 server: "+b.server.warning))
		b.server.warning = ""
	}
	if b.state != selected {
		return nil
	}
	box := b.server.box
	box.reportCounts(b.modern, mayExpunge)
	changed := slices.Sorted(maps.Keys(box.changed))
	clear(box.changed)
	err := b.server.describe(changed, []string{"FLAGS"}, batchSize, func(m *message) error {
		putf(b.modern, "* %d FETCH (UID %d FLAGS %s)", numberIn(box.shown, m.uid), m.uid, flagList(m.flags))
		return b.modern.Err()
	})
	if isFatal(err) {
		return err
	}
	return nil
}

func (b *back) capability(*wire.Parser) error {
	putf(b.modern, "* CAPABILITY %s", capabilities)
	return nil
}

func (b *back) login(args *wire.Parser) error {
	b.user, b.password = args.Space().AString(), args.Space().AString()
	if err := end(args); err != nil {
		return err
	}
	err := b.server.login(b.user, b.password)
	if refusal, ok := errors.AsType[wire.Status](err); ok && refusal.Kind == "NO" {
		return no("AUTHENTICATIONFAILED", refusal.Text)
	}
	if err != nil {
		return err
	}
	b.state = loggedIn
	return wire.Status{Kind: "OK", Code: "CAPABILITY", Args: capabilities, Text: "Logged in"}
}

func (b *back) logout(*wire.Parser) error {
	b.state = anyState
	_ = b.server.do("LOGOUT") // The connection ends either way.
	b.modern.PutString("* BYE Logging out\r\n")
	return nil
}

func (b *back) check(args *wire.Parser) error {
	if err := end(args); err != nil {
		return err
	}
	return b.poll()
}

// poll keeps the connection alive. Only CHECK is sure to look for new mail.
func (b *back) poll() error {
	verb := "NOOP"
	if b.state == selected {
		verb = "CHECK"
	}
	if err := b.server.do(verb); isFatal(err) {
		return err
	}
	return nil
}

func (b *back) idle(args *wire.Parser) error {
	if err := end(args); err != nil {
		return err
	}
	b.modern.PutString("+ Idling\r\n")
	for due := time.Now(); !b.modern.Ready(); {
		var err error
		if b.old.Ready() {
			err = b.server.unsolicited()
		} else if !time.Now().Before(due) {
			err, due = b.poll(), time.Now().Add(idlePoll)
		}
		if err == nil {
			err = b.report(true)
		}
		if err == nil {
			err = b.await(time.Until(due))
		}
		if err != nil {
			return err
		}
	}
	line, err := b.modern.ReadLine(nil, maxCommand)
	if err == nil && !wire.EqualFold(line, "DONE") {
		return bad("Expected DONE")
	}
	return err
}
