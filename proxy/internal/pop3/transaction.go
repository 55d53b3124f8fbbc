package pop3

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	pop3client "github.com/imapproxy/imapproxy/internal/backend/pop3"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/frontend"
)

// transact runs the commands that have arrived after login. Those that are only
// relayed go to the backend together (RFC 2449 6.6).
func (s *session) transact() error {
	for sent := 0; ; {
		line, err := s.ReadLine()
		if err != nil {
			return err
		}
		c, err := parseCommand(line)
		if err != nil || c.verb == "QUIT" || c.verb == "CAPA" {
			if err := s.relayResponses(); err != nil {
				return err
			}
			return s.runAlone(c, err)
		}
		// These change nothing, so a move need not wait for a slow download.
		if len(s.owed) == 0 {
			if err := s.claim(); err != nil {
				return err
			}
			s.Account.Finish()
		}
		s.Home.PutString(c.line + "\r\n")
		s.owed, sent = append(s.owed, c), sent+len(c.line)
		if !s.Client.HasLine() || !s.Home.Offers.Has("PIPELINING") || len(s.owed) >= s.Limits().Pipeline || sent >= backend.Window {
			return s.relayResponses()
		}
	}
}

// claim ends the session if a hold lasts too long. A client does not expect RSET
// to fail, and its QUIT would then delete what it meant to keep.
func (s *session) claim() error {
	err := s.ClaimHome()
	if status, timedOut := err.(wire.Status); timedOut { //nolint:errorlint // The account returns it bare.
		return wire.Bye(status.Code, status.Text)
	}
	return err
}

func (s *session) relayResponses() error {
	owed := s.owed
	s.owed = s.owed[:0]
	for _, c := range owed {
		answer, err := pop3client.Request(s.Home, "")
		if err != nil {
			return frontend.ErrLost.Because(err)
		}
		if s.WriteLine(string(answer)); !answer.OK() || !c.multiline {
			continue
		}
		err = s.Home.CopyDotted(func(p []byte) error {
			s.Client.Put(p)
			return s.Client.Err()
		})
		if err != nil {
			if s.Client.Err() == nil {
				err = s.Home.Fail(err)
			}
			return wire.HangUp(err) // Anything more would be read as part of the message.
		}
		s.WriteLine(".")
	}
	return nil
}

func (s *session) runAlone(c command, responseError error) error {
	switch {
	case responseError != nil:
		return responseError
	case c.verb == "CAPA":
		return s.capa()
	}
	return s.quit()
}

// capa passes on those of the backend's capabilities that hold through the proxy.
func (s *session) capa() error {
	lines, _, err := pop3client.RequestLines(s.Home, "CAPA", s.Home.MaxResponse())
	if err != nil {
		return frontend.ErrLost.Because(err)
	}
	s.writeList(append(slices.DeleteFunc(lines, func(line string) bool {
		name, _, _ := strings.Cut(strings.ToUpper(line), " ")
		return !slices.Contains([]string{"TOP", "UIDL", "EXPIRE", "LOGIN-DELAY"}, name)
	}), "RESP-CODES", "AUTH-RESP-CODE", "PIPELINING"))
	return nil
}

// quit deletes the marked messages, so a move waits for it. If a move has taken
// the mail away first, the client is told that QUIT failed, and nothing is deleted.
func (s *session) quit() error {
	if err := s.Client.Flush(); err != nil {
		return s.ClientError(err, "") // The client has not got the messages that it is deleting.
	}
	if err := s.claim(); err != nil {
		return err
	}
	s.Home.ReadTimeout = s.Limits().SlowCommandTimeout
	s.Account.Env().RecordChange(s.Account.User().Inbox(), false)
	answer, err := pop3client.Request(s.Home, "QUIT")
	if err != nil {
		return frontend.ErrLost.Because(err)
	}
	s.WriteLine(string(answer))
	return frontend.ErrLoggedOut
}
