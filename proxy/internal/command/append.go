package command

import (
	"bytes"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// An upload is an APPEND on its way to a backend. The client's command is read
// one line at a time, and each message streams as soon as the backend asks for it.
type upload struct {
	session *session.Session
	account *account.Account
	command *session.Command
	to      locator.Mailbox
	tag     string
	// leading is what comes before the mailbox, and name the client's name of that.
	leading []byte
	name    string

	text    []byte      // translated, but not yet sent
	started bool        // the backend has been sent something
	status  wire.Status // the backend's answer, once it has given one

	inUTF8, inCatenate bool
	urls               map[string]string // the client's encoding of each that was sent
}

func appendMessages(s *session.Session, c *session.Command) error {
	u, err := newUpload(s, c, func(*wire.Parser) {})
	if err == nil {
		err = s.Drain()
	}
	if err == nil {
		err = u.locate(access.Write | access.Referable)
	}
	if err != nil {
		return err
	}
	return u.finish("APPEND")
}

// newUpload reads a command up to its mailbox. skip reads any argument before that.
func newUpload(s *session.Session, c *session.Command, skip func(*wire.Parser)) (*upload, error) {
	if skip(&c.Args); c.Literal().Present() && len(c.Args.Rest()) == 1 { // The literal is the mailbox's name.
		if err := s.Input.HoldLiteral(); err != nil {
			return nil, err
		}
	}
	u := &upload{session: s, account: s.Account(), command: c}
	if err := u.holdURLs(); err != nil {
		return nil, err
	}
	args := c.Args.Rest()
	skip(&c.Args)
	u.leading = bytes.Clone(args[:len(args)-len(c.Args.Rest())])
	arg, err := readMailbox(c)
	if u.name = arg.name; err == nil && len(arg.after) == 0 {
		err = wire.Bad(c.Name() + " needs a message")
	}
	return u, err
}

func (u *upload) locate(intent access.Intent) (err error) {
	u.to, err = u.account.Mailboxes.Locate(u.name, intent)
	return err
}

// send streams the command to the backend, with verb in place of all before the mailbox. It sets status.
func (u *upload) send(verb string) error {
	u.tag = u.to.Connection.NextTag()
	u.text = wire.Command(u.tag+" "+verb, u.to.BackendName)
	if err := u.run(); err != nil {
		return u.cancel(err)
	}
	if u.status.Code == "BADURL" {
		u.status.Args = u.clientURL(u.status.Args)
	}
	return nil
}

// finish is send, and answers the client.
func (u *upload) finish(verb string) error {
	if err := u.send(verb); err != nil {
		return err
	}
	return u.session.ReplyAbout(&u.to, u.status)
}

// run returns nil once the backend has answered.
func (u *upload) run() error {
	c, connection := u.command, u.to.Connection
	for {
		if err := u.translateLine(&c.Args); err != nil || u.answered() {
			return err
		}
		literal := c.Literal()
		if !literal.Present() {
			break
		}
		literal.Binary = literal.Binary && (!u.inUTF8 || connection.Capabilities.Has("BINARY"))
		if asked, err := u.announce(literal); !asked {
			return err
		}
		if err := u.session.Input.StreamLiteral(connection); err != nil {
			return err
		}
		if err := u.holdURLs(); err != nil {
			return err
		}
	}
	if u.inUTF8 || u.inCatenate {
		return wire.Bad("A parenthesis is not closed")
	}
	u.started = true
	if err := connection.Send(u.text, u.await); err != nil || u.answered() {
		return err
	}
	if asked, err := u.await(); err != nil || asked {
		return connection.Fail(connpool.ErrUnexpectedResponse)
	}
	return nil
}

func (u *upload) answered() bool { return u.status.Kind != "" }

// announce sends text and a literal's marker, and reports whether the backend wants the bytes.
func (u *upload) announce(literal wire.Literal) (bool, error) {
	u.started = true
	asked, err := u.to.Connection.SendPart(u.text, u.await)
	if u.text = u.text[:0]; !asked {
		return false, err
	}
	return u.to.Connection.Announce(literal, u.await)
}

// await waits until the backend asks for a literal, or answers.
func (u *upload) await() (asked bool, err error) {
	tag, status, err := u.to.Connection.Next()
	switch {
	case err != nil || tag == "+":
		return err == nil, err
	case tag != u.tag:
		return false, u.to.Connection.Fail(connpool.ErrUnexpectedResponse)
	}
	u.status = status
	return false, nil
}

// cancel calls off what the backend has been sent, and returns cause.
func (u *upload) cancel(cause error) error {
	c := u.to.Connection
	if !u.started || u.answered() || c.Failure() != nil || wire.IsBye(cause) {
		return cause
	}
	if c != u.account.Selected().Connection {
		c.Retire()
		return cause
	}
	// Hanging up would cost the selection. An APPEND that ends in a syntax
	// error stores nothing either.
	c.PutString(" ((\r\n")
	if asked, err := u.await(); err != nil || asked || u.status.OK() {
		return c.Fail(connpool.ErrUnexpectedResponse)
	}
	c.Unfinished = false
	return cause
}
