package session

import (
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// pollBackend waits briefly for a backend, and relays all that it has sent.
func (s *Session) pollBackend(c *connpool.Connection) (progress bool, err error) {
	if s.client.Flush() != nil {
		return true, nil
	}
	if s.pipeline.busy() {
		c.AcknowledgeInput()
	}
	input, err := c.PollBeforePark(&s.parker, backendWait)
	if err != nil {
		err = c.Fail(err)
	}
	for err == nil && c.Buffered() > 0 {
		_, err = s.relayResponse(c, false)
	}
	if input {
		s.pipeline.silentSince = time.Time{}
	}
	return input || err != nil, s.failPending(err)
}

// relayResponse relays at least one response. It reports whether the backend
// asked for a literal, which it may do only if one is due.
func (s *Session) relayResponse(c *connpool.Connection, literalDue bool) (asked bool, err error) {
	if c == s.selected() && s.Mailbox.numbersAgree() && c.CopyMessageData(s.client) {
		c.RecordResponse()
		return false, nil
	}
	if !c.HasLine() {
		if err := s.client.Flush(); err != nil {
			return false, clientError(s.account, err)
		}
	}
	head, err := c.Head()
	switch {
	case err != nil:
		return false, err
	case head.Untagged():
		return false, c.Untagged(head)
	case head.Continuation() && literalDue:
		return true, c.Discard(head)
	case s.idler.active != nil && string(head.Tag) == s.idler.active.tag:
		return false, s.idleEndedByBackend(head)
	}
	p := &s.pipeline
	i := p.index(head.Tag)
	if i < 0 || c != p.pool.Pipelined || !head.Is("OK") && !head.Is("NO") && !head.Is("BAD") {
		return false, c.Fail(connpool.ErrUnexpectedResponse)
	}
	if p.line, err = c.Hold(p.line[:0]); err == nil {
		s.relayTagged(&p.pending[i], p.line)
		p.remove(i)
	}
	return false, err
}

// relayTagged passes on a command's tagged response.
func (s *Session) relayTagged(sent *pending, line []byte) {
	renumbered := len(s.Mailbox.selection.expunged) > 0 && sent.spec.KeepsNumbers
	if sent.alias == "" && !renumbered && !sent.spec.Stores && wire.IsPlainOK(line) {
		s.client.PutLine(line)
		s.count(sent.spec, sent.began, "OK")
		return
	}
	status := wire.ParseStatus(line)
	if renumbered {
		status = s.Mailbox.renumberStatus(status)
	} else if status.Code == "HIGHESTMODSEQ" && s.account.Connections.Pipelined == s.selected() {
		s.Mailbox.selection.recordStatus(status)
	}
	var m *locator.Mailbox
	if sent.about != nil {
		if m = &sent.about.Mailbox; s.account.Mailboxes.MustReview(m, status) {
			s.pipeline.toReview = append(s.pipeline.toReview, refusal{sent.about, status})
			return
		}
		status = s.acknowledge(sent.spec, m, status)
	}
	putStatus(s.client, sent.tag, locator.TranslateStatus(m, status))
	s.count(sent.spec, sent.began, status.Kind)
}
