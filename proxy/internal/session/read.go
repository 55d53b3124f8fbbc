package session

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
)

// A Reader reads a client's commands and their literals, within the limits.
type Reader struct {
	client   *netio.Conn
	account  *account.Account
	commands *Commands
	command  *Command // the session's current command, which the Reader fills in
}

func (r *Reader) readCommand() error {
	c := r.command
	*c = Command{text: c.text[:0], spec: r.commands.Other, checker: wire.Checker{MaxDepth: r.account.Limits().Nesting}}
	lineErr := r.readLine()
	c.request.Began = time.Now()
	p := wire.NewParser(c.text)
	if tag := p.Tag(); 0 < len(tag) && len(tag) <= wire.MaxTag && (p.Peek() == ' ' || len(p.Rest()) == 0) {
		c.tag = tag
	}
	if c.tag == nil {
		return cmp.Or(lineErr, wire.Bad("A command must start with a tag"))
	}
	name := p.Space().Rest()
	if wire.EqualFold(p.Atom(), "UID") {
		p.Space().Atom()
	}
	if p.Err() != nil || p.Peek() != ' ' && len(p.Rest()) > 0 {
		return cmp.Or(lineErr, wire.Bad("A command's name must follow its tag"))
	}
	c.name, c.argsAt = name[:len(name)-len(p.Rest())], len(c.text)-len(p.Rest())
	c.spec = r.commands.lookup(c.name)
	c.request.Slow, c.request.OnSelected = c.spec.Slow, c.spec.States == Selected || c.spec.UsesSelection
	if c.request.StoresMessages = c.spec.Stores; lineErr != nil {
		return lineErr
	}
	if err := r.checkAllowed(); err != nil {
		return err
	}
	for c.unread.Present() && !c.spec.Streams {
		if err := r.HoldLiteral(); err != nil {
			return err
		}
	}
	return nil
}

// readRaw appends the client's next line to dst, if it fits what used leaves of the limit.
func (r *Reader) readRaw(dst []byte, used int64) ([]byte, error) {
	limit, name := r.account.Limits().LoginLine, "login_line"
	if r.account.IsLoggedIn() {
		limit, name = r.account.Limits().Line, "line"
	}
	dst, err := r.client.ReadLine(dst, len(dst)+limit-int(used))
	if errors.Is(err, netio.ErrTooLong) {
		r.account.Hit(name)
		return dst, wire.Bye("TOOBIG", "The command is too long")
	}
	return dst, clientError(r.account, err)
}

// readLine adds the command's next line to its text.
func (r *Reader) readLine() (err error) {
	c := r.command
	start := len(c.text)
	c.unread = wire.Literal{Start: -1}
	if c.text, err = r.readRaw(c.text, c.lineBytes); err != nil {
		return err
	}
	c.lineBytes += int64(len(c.text) - start)
	c.unread, err = c.checker.Line(c.text[start:])
	if c.unread.Present() {
		c.text, c.sentEarly = c.text[:start+c.unread.Start], r.client.Buffered() > 0
	}
	switch {
	case err == nil && c.checker.IrregularSpaces:
		c.text = append(c.text[:start], wire.NormalizeSpaces(c.text[start:], c.unread.Present())...)
	case errors.Is(err, wire.ErrFramingLost):
		return wire.Bye("CLIENTBUG", sentence(err))
	case errors.Is(err, wire.ErrTooDeep):
		r.account.Hit("nesting")
	}
	return err
}

// Challenge sends a continuation request, and returns the client's next line.
func (r *Reader) Challenge(text string) (string, error) {
	r.client.PutString("+ " + text + "\r\n")
	line, err := r.readRaw(nil, 0)
	return string(line), err
}

func (r *Reader) state() States {
	switch {
	case !r.account.IsLoggedIn():
		return NotAuthenticated
	case r.account.Selected().Connection == nil:
		return unselected
	}
	return Selected
}

// checkAllowed refuses a command that is unknown, or not allowed in this state.
func (r *Reader) checkAllowed() error {
	switch spec, now := r.command.spec, r.state(); {
	case spec == r.commands.Other:
		name := strings.TrimPrefix(strings.ToUpper(string(r.command.name)), "UID ")
		if now == NotAuthenticated || !slices.Contains(r.account.Table().Settings().Passthrough, name) {
			return wire.Bad("Unknown command")
		}
	case spec.States&now != 0:
	case now == NotAuthenticated:
		return wire.Bad("Log in first")
	case spec.States == Selected:
		return wire.Bad("No mailbox is selected")
	default:
		return wire.Bad("You are already logged in")
	}
	return nil
}
