package lmtp

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/proxy/internal/hold"
)

const (
	// storeFactor is how many times backend_timeout a backend has to store a message.
	storeFactor = 5
	// maxHoldWait leaves time to serve the other recipients, since mail servers wait two minutes for DATA's reply.
	maxHoldWait = time.Minute
)

// data streams a message to its backends, and passes on their reply for each recipient.
func (s *session) data() (reply, error) {
	if len(s.recipients) == 0 {
		return "503 5.5.1 There are no valid recipients", nil // RFC 2033 4.2
	}
	defer s.reset()
	if err := s.awaitMoves(); err != nil {
		return "", err
	}
	s.prepareStaging()
	receivers := s.beginData()
	s.WriteLine("354 Send the message, and then a line with one dot")
	// If the client is lost here, no backend gets the last line, so none delivers.
	if err := s.Client.CopyDotted(func(p []byte) error {
		for _, t := range receivers {
			t.putText(p, len(receivers) > 1)
		}
		return nil
	}); err != nil {
		return "", s.ClientError(err, "")
	}
	for _, t := range receivers {
		t.send(".")
	}
	s.answerRecipients()
	for _, t := range receivers {
		t.mail = ""
	}
	return "", nil
}

// answerRecipients sends each recipient's outcome, in order. Their waits for standbys overlap, so that they cost one sync_timeout in all.
func (s *session) answerRecipients() {
	var (
		replicating errgroup.Group
		answered    int
		hasWaits    bool
	)
	answerUpTo := func(end int) {
		for _, r := range s.recipients[answered:end] {
			s.record(r, r.outcome)
			s.WriteLine(string(r.outcome))
		}
		answered = end
	}
	env := s.Account.Env()
	for i, r := range s.recipients {
		if r.outcome == "" {
			r.outcome = s.awaitOutcome(r.target)
			if s.relocate(r); r.outcome.OK() && s.Cluster().Standbys().Concerns(env.Table, r.mailbox) {
				hasWaits = true
				replicating.Go(func() error {
					if env.AwaitStandby(r.mailbox, r.user != nil) != nil {
						r.outcome = replyNotReplicated
					}
					return nil
				})
			}
		}
		if !hasWaits {
			answerUpTo(i + 1)
		}
	}
	_ = replicating.Wait() // Each failure is a recipient's outcome.
	answerUpTo(len(s.recipients))
}

func (s *session) awaitOutcome(t *target) reply {
	if !t.stream.HasLine() {
		_ = s.Client.Flush() // Earlier recipients need not wait for this one.
	}
	// To give up on a backend that then stores the message makes a duplicate (RFC 5321 4.5.3.2.6).
	defer func(usual time.Duration) { t.stream.ReadTimeout = usual }(t.stream.ReadTimeout)
	t.stream.ReadTimeout *= storeFactor
	outcome, err := t.receive()
	if err != nil {
		return replyLost
	}
	return outcome
}

// pending returns the recipients whose outcome is still open.
func (s *session) pending() []*recipient {
	return slices.DeleteFunc(slices.Clone(s.recipients), func(r *recipient) bool { return r.outcome != "" })
}

// awaitMoves waits until no move holds a recipient's mail, and makes later moves
// wait for this delivery. It claims each user's whole tree, since a Sieve script
// may file the message anywhere in it.
func (s *session) awaitMoves() error {
	for deadline := time.Now().Add(min(s.Limits().HoldTimeout, maxHoldWait)); ; {
		if err := s.Account.Begin(); err != nil {
			return err
		}
		held := s.claimRecipients(time.Now().Before(deadline))
		if held == nil {
			break
		}
		s.Account.Finish()
		_ = s.Client.Flush()
		if s.Account.AwaitRelease(held.Name, time.Until(deadline)) != nil {
			deadline = time.Time{}
		}
	}
	if len(s.pending()) < len(s.recipients) || slices.ContainsFunc(s.recipients, s.hasMoved) {
		s.offerAgain()
	}
	return nil
}

// claimRecipients returns what must be waited for. Unless mayWait is set, it defers
// the recipients who are held, so that the others can go on.
func (s *session) claimRecipients(mayWait bool) *hold.HeldError {
	for _, r := range s.pending() {
		held, isHeld := errors.AsType[*hold.HeldError](s.Account.Mailboxes.ClaimTree(r.mailbox))
		if isHeld && (mayWait || !s.Account.IsCurrent()) {
			return held
		} else if isHeld {
			r.outcome = replyMoving
		}
	}
	return nil
}

// hasMoved reports whether a recipient would now be offered to another backend.
func (s *session) hasMoved(r *recipient) bool {
	if r.table == s.Account.Table() {
		return false
	}
	now, refusal := s.locate(r.path)
	return refusal != "" || now.mailbox != r.mailbox || now.getUserName() != r.getUserName() ||
		now.route.Mount != r.route.Mount || !r.target.leadsTo(now.candidates[0])
}

// offerAgain starts the backends' transactions again, since LMTP cannot take
// one recipient back.
func (s *session) offerAgain() {
	s.releaseTargets()
	for _, r := range s.pending() {
		if answer := s.offer(r); !answer.OK() {
			r.outcome = answer
		}
	}
}

// beginData sends DATA to the recipients' backends, and returns those that want the message.
func (s *session) beginData() (receivers []*target) {
	recipients := map[*target][]*recipient{}
	for _, r := range s.pending() {
		if recipients[r.target] = append(recipients[r.target], r); len(recipients[r.target]) == 1 {
			r.target.send("DATA")
		}
	}
	for t, own := range recipients {
		answer, err := t.receiveAny()
		switch {
		case err != nil:
			answer = replyLost
		case answer.Code() == "354":
			receivers, t.guard, t.blocked = append(receivers, t), lineGuard{}, 0
			continue
		case answer[0] < '4':
			_ = t.stream.Fail(fmt.Errorf("it answered DATA with %q", answer))
			answer = replyLost
		}
		for _, r := range own {
			r.outcome = answer
		}
	}
	return receivers
}
