package imap2

import (
	"context"
	"errors"
	"net"
	"os"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

// Limits bound one command of an old client.
type Limits struct {
	// BeforeLogin and AfterLogin bound its size, literals included, in bytes.
	BeforeLogin, AfterLogin int
	// Stall bounds a pause in the middle of it.
	Stall time.Duration
	// Reached is told the proxy's name for a limit that has ended the session.
	Reached func(limit string)
}

// Front takes the connection of an IMAP2 client, before the greeting, and
// returns one on which an IMAP4rev1 client speaks. That client also sends FIND
// and BBOARD. Closing the result closes client.
func Front(client net.Conn, limits Limits) net.Conn {
	return bridge(client, func(_ context.Context, l *link) {
		f := &front{link: l, limits: limits}
		f.session = caller{conn: l.modern, data: f.relayData}
		// The session sees its client leave, and has nothing to do with why.
		_ = f.serve()
	})
}

type front struct {
	*link
	limits  Limits
	session caller
	state   state
	// What is known of the selected mailbox.
	exists, recent uint32
	readOnly       bool
}

var frontCommands = map[string]handler[*front]{
	"NOOP":    {anyState, (*front).noop},
	"LOGIN":   {anyState, (*front).login},
	"LOGOUT":  {anyState, (*front).logout},
	"SELECT":  {loggedIn, func(f *front, args *wire.Parser) error { return f.open("SELECT", args) }},
	"BBOARD":  {loggedIn, func(f *front, args *wire.Parser) error { return f.open("BBOARD", args) }},
	"FIND":    {loggedIn, (*front).find},
	"CHECK":   {selected, (*front).check},
	"EXPUNGE": {selected, (*front).expunge},
	"COPY":    {selected, (*front).copy},
	"FETCH":   {selected, (*front).fetch},
	"STORE":   {selected, (*front).store},
	"SEARCH":  {selected, (*front).search},
}

func (f *front) serve() error {
	greeting, err := readStatus(f.modern)
	if err != nil {
		return err
	}
	if !greeting.OK() {
		f.putStatus("*", greeting)
		return greeting
	}
	f.putStatus("*", wire.Status{Kind: "OK", Text: "IMAP2 server ready"})
	for err == nil {
		switch err = f.await(forever); {
		case err != nil:
		case f.modern.Ready():
			err = f.session.unsolicited()
		case f.old.Ready():
			err = f.command()
		}
	}
	return err
}

func (f *front) command() error {
	limit, name := f.limits.AfterLogin, "line"
	if f.state == anyState {
		limit, name = f.limits.BeforeLogin, "login_line"
	}
	f.old.ReadTimeout = f.limits.Stall
	c, err := readCommand(f.old, limit)
	switch {
	case errors.Is(err, netio.ErrTooLong) || errors.Is(err, wire.ErrLiteralSize):
		f.limits.Reached(name)
		f.putStatus("*", wire.Status{Kind: "BYE", Text: "The command is too long"})
	case errors.Is(err, os.ErrDeadlineExceeded):
		f.limits.Reached("stall_timeout")
		f.putStatus("*", wire.Status{Kind: "BYE", Text: "The connection has stalled"})
	}
	if err != nil {
		return err
	}
	status, err := dispatch(frontCommands, f, f.state, c)
	if err == nil {
		f.putStatus(c.tag, status)
	}
	return err
}

// bare relays a command that has no arguments.
func (f *front) bare(verb string, args *wire.Parser) error {
	if err := end(args); err != nil {
		return err
	}
	return f.session.do(verb)
}

func (f *front) noop(args *wire.Parser) error   { return f.bare("NOOP", args) }
func (f *front) logout(args *wire.Parser) error { return f.bare("LOGOUT", args) }

func (f *front) login(args *wire.Parser) error {
	user, password := oldString(args.Space()), oldString(args.Space())
	if err := end(args); err != nil {
		return err
	}
	_, err := f.session.call(wire.Command("LOGIN", user, password))
	if err == nil {
		f.state = loggedIn
	}
	return err
}

func (f *front) open(verb string, args *wire.Parser) error {
	name := oldString(args.Space())
	if err := end(args); err != nil {
		return err
	}
	status, err := f.session.call(wire.Command(verb, name))
	if err != nil {
		f.state = loggedIn
		return err
	}
	f.state, f.readOnly = selected, status.Code == "READ-ONLY"
	if !f.readOnly {
		status.Code = "READ-WRITE"
	}
	return wire.Status{Kind: "OK", Code: status.Code, Text: verb + " completed"}
}

func (f *front) find(args *wire.Parser) error {
	what, pattern := args.Space().Keyword(), oldString(args.Space())
	if what != "MAILBOXES" && what != "BBOARDS" {
		args.Fail("expected MAILBOXES or BBOARDS")
	}
	if err := end(args); err != nil {
		return err
	}
	_, err := f.session.call(wire.Command("FIND "+what, pattern))
	return err
}

// An old client expects the counts whether or not they changed.
func (f *front) check(args *wire.Parser) error {
	if err := f.bare("CHECK", args); err != nil {
		return err
	}
	putf(f.old, "* %d EXISTS\r\n* %d RECENT", f.exists, f.recent)
	return nil
}

// Some servers say OK to a change in a read-only mailbox, and ignore it.
var errReadOnly = no("", "The mailbox is read-only")

func (f *front) expunge(args *wire.Parser) error {
	if f.readOnly {
		return errReadOnly
	}
	if err := f.bare("EXPUNGE", args); err != nil {
		return err
	}
	putf(f.old, "* %d EXISTS", f.exists)
	return nil
}
