package transfer

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

const (
	// maxOwed bounds unanswered APPENDs, so that their replies fit any socket buffer.
	maxOwed = 50
	// maxUnasked bounds the bytes that are sent without a word from the
	// destination, which may have refused them all long ago.
	maxUnasked = 4 << 20
	// maxProven bounds the flags that a destination is known to accept.
	maxProven = 1000
	// maxPlainText is a length of command that no server finds too long.
	maxPlainText = 1000
	// literalMinus is the largest literal that LITERAL- allows (RFC 7888 section 5).
	literalMinus = 4096

	dateTime = "_2-Jan-2006 15:04:05 -0700"
)

var errUnconfirmed = refusal("SERVERBUG", "The destination did not take the message")

// An appender sends messages as one MULTIAPPEND, or else as pipelined APPENDs.
type appender struct {
	dst     *backend.Conn
	mailbox string
	multi   bool

	owed []appendCommand // unanswered
	open bool            // the last of them is not ended

	proven  map[string]bool // flags after which dst has asked for a literal; nil before it first has
	unasked int64           // bytes sent since it last asked for one

	// alters is zero unless the copies will be verified.
	alters   product.MessageQuirks
	suspects suspects

	batch *batchState // nil unless a Batch is copied

	refusal error // the first
	result  Result
}

type appendCommand struct {
	tag     string
	sources wire.UIDSet
}

func newAppender(dst *backend.Conn, mailbox string) *appender {
	return &appender{dst: dst, mailbox: mailbox, multi: dst.Capabilities.Has("MULTIAPPEND")}
}

// begin sends everything up to a message's bytes.
func (a *appender) begin(m Message, size int64) error {
	var text []byte
	if !a.open {
		tag := a.dst.NextTag()
		a.owed, a.open = append(a.owed, appendCommand{tag: tag}), true
		text = wire.Command(tag+" APPEND", a.mailbox)
	}
	text = append(wire.AppendString(append(text, " ("+strings.Join(m.Flags, " ")+") "...), m.Date), ' ')
	going, err := a.dst.SendPart(text, a.await)
	if going {
		going, err = a.announce(m, size, len(text) <= maxPlainText)
	}
	if going {
		a.owed[len(a.owed)-1].sources.Add(m.UID)
		return nil
	}
	if a.open = false; a.multi && a.unasked > 0 {
		// It answered early, and may or may not think the command over.
		a.dst.Retire()
	}
	return cmp.Or(a.refusal, err, errUnconfirmed)
}

// announce sends a message's literal marker, and reports whether its bytes may follow.
//
// A server skips the literals of a command that it refuses with NO. But after
// text that it cannot parse, Dovecot reads them as commands, and anyone can send
// mail that holds commands. So the bytes go unasked only after text of a kind
// that this destination has already accepted.
func (a *appender) announce(m Message, size int64, short bool) (bool, error) {
	literal := wire.Literal{Size: size, NonSync: true}
	if short && a.isProven(m) && a.takesUnasked(size) {
		a.unasked += size
		a.dst.PutLine(literal.Append(nil))
		return true, nil
	}
	asked, err := a.dst.Announce(literal, a.await)
	if !asked {
		return false, err
	}
	if a.unasked = 0; a.proven == nil {
		a.proven = map[string]bool{`\Seen`: true, `\Answered`: true, `\Flagged`: true, `\Deleted`: true, `\Draft`: true}
	}
	for _, flag := range m.Flags {
		if len(a.proven) < maxProven {
			a.proven[flag] = true
		}
	}
	return true, nil
}

func (a *appender) isProven(m Message) bool {
	date, err := time.Parse(dateTime, m.Date)
	return a.proven != nil && err == nil && len(m.Date) == len(dateTime) && date.Unix() > 0 && date.Before(time.Now().AddDate(1, 0, 0)) &&
		!slices.ContainsFunc(m.Flags, func(flag string) bool { return !a.proven[flag] })
}

func (a *appender) takesUnasked(size int64) bool {
	has := a.dst.Capabilities.Has
	return size <= maxUnasked-a.unasked && (has("LITERAL+") || size <= literalMinus && has("LITERAL-"))
}

// end follows a message's bytes.
func (a *appender) end() error {
	if a.multi {
		return nil
	}
	if err := a.endCommand(); err != nil {
		return err
	}
	if len(a.owed) >= maxOwed {
		return a.commit()
	}
	return a.refusal
}

// endCommand lets the destination store what it has been sent.
func (a *appender) endCommand() error {
	if !a.open {
		return nil
	}
	if a.batch != nil {
		if err := a.batch.announce(); err != nil {
			a.dst.Retire()
			return err
		}
	}
	a.dst.PutString("\r\n")
	a.open, a.dst.Unfinished = false, false
	return nil
}

// commit ends the last command, and reads every reply.
func (a *appender) commit() error {
	if err := a.endCommand(); err != nil {
		return err
	}
	asked, err := a.await()
	if asked {
		err = a.dst.Fail(errors.New("it asked for a literal that was not announced"))
	}
	return cmp.Or(a.refusal, err)
}

// callOff stores no more, and finds out what has been stored.
func (a *appender) callOff() {
	if a.open {
		a.dst.Retire() // A MULTIAPPEND that is never ended stores nothing.
		return
	}
	_ = a.commit() // The caller has an earlier error.
}

// await reads replies until dst asks for a literal or has answered everything.
func (a *appender) await() (asked bool, err error) {
	for len(a.owed) > 0 {
		tag, status, err := a.dst.Next()
		if err != nil || tag == "+" {
			return err == nil, err
		}
		command := a.owed[0]
		if tag != command.tag || status.OK() && a.open && len(a.owed) == 1 {
			return false, a.dst.Fail(errors.New("it answered out of turn"))
		}
		a.owed = a.owed[1:]
		a.note(command, status)
	}
	return false, nil
}

func (a *appender) note(command appendCommand, status wire.Status) {
	switch status.Kind {
	case "OK":
		p := wire.NewParser([]byte(status.Args))
		validity, copies := p.Number32(), p.Space().UIDSet()
		if status.Code != "APPENDUID" || p.Err() != nil {
			validity = 0
		}
		a.result.add(command.sources, validity, copies)
	case "BAD": // The client's own command was well formed.
		a.refusal = cmp.Or(a.refusal, refusal("CANNOT", "The destination does not accept one of the messages: "+status.Text))
	default:
		a.refusal = cmp.Or(a.refusal, error(status))
	}
}
