package master

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// An Answer is a yes or a no that a backend may be unable to give.
type Answer int

// The answers.
const (
	CannotTell Answer = iota
	Yes
	No
)

func answerOf(yes bool, err error) (Answer, error) {
	switch {
	case err != nil:
		return CannotTell, err
	case yes:
		return Yes, nil
	}
	return No, nil
}

// HasAccount says whether the backend knows a login name. It creates nothing.
func (s *Site) HasAccount(ctx context.Context, name string) (Answer, error) {
	return s.ask(ctx, name, control.Control.HasAccount)
}

// MayHoldMail says No if the backend has certainly stored nothing for a login
// name. After Yes a login creates nothing. It creates nothing itself.
func (s *Site) MayHoldMail(ctx context.Context, name string) (Answer, error) {
	return s.ask(ctx, name, control.Control.MayHoldMail)
}

// A Candidate is a login name, with the answer of MayHoldMail if the backend has given that for many names at once.
type Candidate struct {
	Name  string
	Holds Answer
}

// Screen yields names in batches, at two requests for each. With a LIST pattern it makes a third, and the
// answer is also No for a user of whom the backend can tell that no mailbox matches it.
func (s *Site) Screen(ctx context.Context, names []string, pattern string) iter.Seq[[]Candidate] {
	return func(yield func([]Candidate) bool) {
		for batch := range slices.Chunk(names, control.MaxBatchUsers) {
			if ctx.Err() != nil || !yield(s.screenBatch(ctx, batch, pattern)) {
				return
			}
		}
	}
}

func (s *Site) screenBatch(ctx context.Context, names []string, pattern string) []Candidate {
	var mayHold, mayMatch map[string]bool
	c, _ := s.Control(ctx) // MayHoldMail reports a failure.
	if doveadm, ok := c.(*control.Doveadm); ok {
		mayHold = doveadm.MayHoldMailEach(ctx, names)
		if holders := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !mayHold[name] }); pattern != "" && len(holders) > 1 {
			mayMatch = doveadm.HasMailboxEach(ctx, holders, pattern)
		}
	}
	candidates := make([]Candidate, len(names))
	for i, name := range names {
		candidates[i].Name = name
		if holds, isKnown := mayHold[name]; isKnown {
			matches, isListed := mayMatch[name]
			candidates[i].Holds, _ = answerOf(holds && (matches || !isListed), nil)
		}
	}
	return candidates
}

// Confirm returns c.Holds, and asks the backend if that is CannotTell.
func (s *Site) Confirm(ctx context.Context, c Candidate) (Answer, error) {
	if c.Holds != CannotTell {
		return c.Holds, nil
	}
	return s.MayHoldMail(ctx, c.Name)
}

func (s *Site) ask(ctx context.Context, name string, question func(control.Control, context.Context, string) (bool, error)) (Answer, error) {
	c, err := s.Control(ctx)
	if errors.Is(err, control.ErrNone) {
		return s.hasInbox(ctx, name)
	} else if err != nil {
		return CannotTell, err
	}
	return answerOf(question(c, ctx, name))
}

// hasInbox asks in the master's own session, on a product that tells it that much.
func (s *Site) hasInbox(ctx context.Context, name string) (Answer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.own != nil && s.own.Within(ctx, func() error { return s.own.Must([]byte("NOOP")) }) != nil {
		s.own.Close()
		s.own = nil
	}
	if s.own == nil && !s.blind {
		if err := s.openOwn(ctx); err != nil {
			return CannotTell, err
		}
	}
	if s.own == nil {
		return CannotTell, nil
	}
	user, err := namespace.NormalizeUser(name, s.settings.Login.DefaultDomain)
	inbox, isEncodable := s.own.View.Encode(namespace.Inbox(user))
	if _, domain := namespace.SplitUser(name); err != nil || !isEncodable || domain != "" {
		return CannotTell, nil // The master sees only its own domain.
	}
	var status wire.Status
	err = s.own.Within(ctx, func() (err error) {
		status, err = s.own.Do(wire.Command("GETMETADATA", inbox, s.own.Product().Quirks().ExistenceEntry))
		return err
	})
	if err != nil || status.Kind == "BAD" || !status.OK() && !product.IsNonexistent(status) {
		return CannotTell, err
	}
	return answerOf(status.OK(), nil)
}

// openOwn leaves s.own nil where the master's own session would tell nothing.
// On such a server its login might count as a wrong password.
func (s *Site) openOwn(ctx context.Context) error {
	conn, err := backend.Dial(ctx, s.Backend, s.Options)
	if err != nil {
		return err
	}
	s.blind = conn.Product().Quirks().ExistenceEntry == ""
	if conn.Close(); s.blind {
		return nil
	}
	s.own, err = s.Open(ctx, "")
	if _, refused := errors.AsType[*LoginError](err); refused || errors.Is(err, ErrNoLogin) {
		s.blind, err = true, nil
	}
	return err
}

// ListUsers returns the normalised users whom the backend's control entry lists, in order.
func (s *Site) ListUsers(ctx context.Context) (users []string, err error) {
	c, err := s.Control(ctx)
	if err == nil {
		users, err = c.Users(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("the users of %s cannot be listed: %w", s.Backend.Name, err)
	}
	for i, login := range users {
		users[i], _ = namespace.NormalizeUser(login, s.settings.Login.DefaultDomain) // An audit names one that no login can reach.
	}
	slices.Sort(users)
	return slices.DeleteFunc(slices.Compact(users), func(user string) bool { return user == "" }), nil
}
