package session

import (
	"errors"
	"regexp"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// recordChange records the selected mailbox, if it has a standby and the current command may change it.
func (s *Session) recordChange() {
	c, selected := &s.command, s.account.Selected()
	if selected.Name.IsZero() || selected.ReadOnly || len(s.account.Table().Pairs()) == 0 {
		return
	}
	if c.spec.Modifies || strings.HasSuffix(c.spec.name, "FETCH") && setsSeen.Match(c.text[c.argsAt:]) {
		// The \Seen flags of other users than the owner are copied with the attributes.
		s.account.Env().RecordChange(selected.Name, selected.Name.Root() != s.account.User().Inbox())
	}
}

// setsSeen matches the items of FETCH that set the flag \Seen (RFC 9051 6.4.5).
var setsSeen = regexp.MustCompile(`(?i)BODY\[|BINARY\[|RFC822(\.TEXT|[ )]|$)`)

// acknowledge returns status, the backend's answer to a command about m, once that may be passed on. Otherwise it returns a refusal.
func (s *Session) acknowledge(spec *Spec, m *locator.Mailbox, status wire.Status) wire.Status {
	if env := s.account.Env(); spec.Stores && status.OK() && env.Cluster.Standbys().Concerns(env.Table, m.Name) {
		s.parker.Detach()
		if refusal, refused := errors.AsType[wire.Status](env.AwaitStandby(m.Name, false)); refused {
			return refusal
		}
	}
	return status
}
