package lmtp

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/smtp"
	"github.com/imapproxy/imapproxy/routing"
)

// A target is a backend that a session delivers to. One that has failed is not
// tried again until the next transaction.
type target struct {
	backend   *routing.Backend
	stream    *backend.Stream // nil if dialError is set
	dialError error
	// mail is the backend's answer to MAIL. It is empty outside a transaction.
	mail reply
	// silentSince is when the backend was last sent a command, or last answered.
	silentSince time.Time
	// guard and blocked are about the current message. blocked is how long its writes have taken.
	guard   lineGuard
	blocked time.Duration
}

var errTooManyBackends = errors.New("the transaction has too many backends")

// target returns the session's connection to a backend, and opens it if need be.
func (s *session) target(b *routing.Backend) (*target, error) {
	if i := slices.IndexFunc(s.targets, func(t *target) bool { return t.leadsTo(b) }); i >= 0 {
		t := s.targets[i]
		if !t.isIdle() || t.stream.IsQuiet() {
			return t, t.failure()
		}
		s.dropTargets(func(other *target) bool { return other == t })
	}
	if len(s.targets) >= s.Limits().BackendsPerSession {
		s.Account.Hit("backends_per_session")
		if s.dropTargets((*target).isIdle); len(s.targets) >= s.Limits().BackendsPerSession {
			return nil, errTooManyBackends
		}
	}
	t := &target{backend: b}
	if t.stream, t.dialError = s.Dial(b); t.dialError != nil {
		s.Log(zap.WarnLevel, "cannot open a backend", zap.String("backend", b.Name), zap.Error(t.dialError))
	}
	s.targets = append(s.targets, t)
	return t, t.dialError
}

// releaseTargets keeps only the connections that are ready for a new
// transaction. Hanging up calls off an unfinished one, and waits for nothing.
func (s *session) releaseTargets() { s.dropTargets(func(t *target) bool { return !t.isIdle() }) }

func (s *session) dropTargets(unwanted func(*target) bool) {
	s.targets = slices.DeleteFunc(s.targets, func(t *target) bool {
		drop := unwanted(t)
		if drop && t.stream != nil {
			s.Close(t.stream)
		}
		return drop
	})
}

func (t *target) leadsTo(b *routing.Backend) bool {
	was, is := t.backend.LMTP, b.LMTP
	return t.backend.Name == b.Name && (was == is || was != nil && is != nil && *was == *is)
}

func (t *target) isIdle() bool { return t.mail == "" && t.failure() == nil }

func (t *target) failure() error {
	if t.stream == nil {
		return t.dialError
	}
	return t.stream.Failure()
}

// addRecipient offers address, with the parameters of path.
//
// Dovecot uses ORCPT without announcing DSN, so it is left out only once the backend has refused it.
func (t *target) addRecipient(sender *smtp.Path, path smtp.Path, address string) (reply, error) {
	mailParameters, takesMail := encodeParameters(*sender, t.stream.Offers.Has)
	parameters, takesRecipient := encodeParameters(path, t.stream.Offers.Has)
	if !takesMail || !takesRecipient {
		return replyIncapable, nil
	}
	mail, rcpt := "MAIL FROM:<"+sender.Text+">"+mailParameters, "RCPT TO:<"+address+">"+parameters
	if original := findParameter(path, "ORCPT"); original != "" && !t.stream.Offers.Has("DSN") {
		if answer, err := t.sendRecipient(mail, rcpt+" "+original); err != nil || !slices.Contains([]string{"500", "501", "504", "555"}, answer.Code()) {
			return answer, err
		}
	}
	return t.sendRecipient(mail, rcpt)
}

// sendRecipient sends rcpt, after mail if the backend has not had it yet. A
// refusal of MAIL is the answer for each of the backend's recipients.
func (t *target) sendRecipient(mail, rcpt string) (answer reply, err error) {
	// Every LMTP server takes pipelined commands (RFC 2033 section 5).
	if t.mail == "" {
		t.send(mail + "\r\n" + rcpt)
		if t.mail, err = t.receive(); err == nil {
			answer, err = t.receive()
		}
	} else if t.mail.OK() {
		t.send(rcpt)
		answer, err = t.receive()
	}
	if err == nil && !t.mail.OK() {
		answer = t.mail
	}
	return answer, err
}

// putText sends a piece of a message. A backend that has failed takes no more.
// Where others wait their turn, its writes may take backend_timeout in all.
func (t *target) putText(p []byte, othersWait bool) {
	if othersWait {
		began, timer := time.Now(), time.AfterFunc(t.stream.ReadTimeout-t.blocked, t.stream.Abort)
		defer func() {
			timer.Stop()
			t.blocked += time.Since(began)
		}()
	}
	if product.SplitsLongLines(t.stream.Offers.Has) {
		t.guard.pass(p, t.stream.Put)
	} else {
		t.stream.Put(p)
	}
}

func (t *target) send(line string) {
	t.stream.PutString(line + "\r\n")
	_ = t.stream.Flush() // The next read reports a failure.
	t.silentSince = time.Now()
}

// receive reads a reply that settles a command.
func (t *target) receive() (reply, error) {
	r, err := t.receiveAny()
	if err == nil && r[0] == '3' {
		return "", t.stream.Fail(fmt.Errorf("it said %q out of turn", r))
	}
	return r, err
}

// minTimeout is enough to read a reply that has already arrived.
const minTimeout = 100 * time.Millisecond

// receiveAny counts the time spent waiting for other backends as this one's
// silence too. So several that hang cost one timeout, not one each.
func (t *target) receiveAny() (reply, error) {
	if err := t.failure(); err != nil {
		return "", err
	}
	timeout := t.stream.ReadTimeout
	defer func() { t.stream.ReadTimeout, t.silentSince = timeout, time.Now() }()
	t.stream.ReadTimeout = max(timeout-time.Since(t.silentSince), minTimeout)
	return smtp.Request(t.stream, "")
}
