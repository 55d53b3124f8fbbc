package tree

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionlog"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// A shareFinder determines on which backends other users have shared mailboxes with a session's user.
type shareFinder struct {
	env  *sessionenv.Env
	pool *connpool.Pool
}

// shareStatus is whether a backend holds a mailbox that others have shared with the user.
type shareStatus int

// The answers.
const (
	sharesNothing shareStatus = iota
	sharesSomething
	// sharesUnknown is for a backend that should have told by now, and has not.
	sharesUnknown
	// sharesPending is for a backend that may only be slow to say that the user has no account there.
	sharesPending
)

// findShares reports which backends hold the requested kinds of share.
// Where that is not known it searches, but waits no longer than share_wait.
func (f *shareFinder) findShares(requested map[*routing.Backend]shares.Finding) map[*routing.Backend]shareStatus {
	answers, advice := map[*routing.Backend]shareStatus{}, map[*routing.Backend]shares.Advice{}
	handoffs := map[*routing.Backend]*handoff{}
	own := f.ownBackends()
	for b, kinds := range requested {
		if f.env.User.IsAdmin() || b.Name == f.env.Home || slices.Contains(own, b) {
			answers[b] = sharesSomething
			continue
		}
		if kinds&shares.Shared == 0 && !f.env.MaySearch(b) {
			continue
		}
		advice[b] = f.env.Cluster.Shares().Advise(shares.Question{
			Login: f.env.User.Login(), User: f.env.View().Viewer().User, Backend: b.Name, Wanted: kinds, Wait: f.env.Limits().ShareWait, Recheck: f.env.Limits().ShareRecheck,
		})
		if advice[b].Start {
			handoffs[b] = f.startSearch(b, advice[b].Search)
		}
	}
	for b, given := range advice {
		answers[b] = f.awaitSearch(b, given, requested[b])
		if c := handoffs[b].take(); c != nil && answers[b] == sharesSomething && f.pool.Connected(b.Name) == nil && !f.pool.HasSurplus() {
			f.pool.Add(c)
		} else if c != nil {
			c.Close()
		}
	}
	return answers
}

func (f *shareFinder) ownBackends() []*routing.Backend {
	if f.env.User.Inbox().IsZero() {
		return nil
	}
	return access.ProxiedBackends(f.env.Table, f.env.User.Inbox())
}

func (f *shareFinder) awaitSearch(b *routing.Backend, advice shares.Advice, requested shares.Finding) shareStatus {
	switch {
	case advice.Ask:
		return sharesSomething
	case advice.Search == nil:
		return sharesNothing
	}
	switch found, outcome := advice.Search.Wait(f.env.Context); {
	case found&requested != 0:
		return sharesSomething
	case outcome == shares.Answered || outcome == shares.Refused || !advice.Unsure:
		return sharesNothing
	case outcome == shares.Failed || outcome == shares.TimedOut || !f.env.Cluster.Registry().Up(b):
		return sharesUnknown
	case advice.Accepts:
		f.env.Hit("share_wait")
		return sharesUnknown
	}
	return sharesPending
}

// A handoff passes a search's connection to the LIST that started it, if that is still waiting.
type handoff struct {
	mu         sync.Mutex
	connection *connpool.Connection
	closed     bool
}

func (h *handoff) put(c *connpool.Connection) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		c.Close()
	} else {
		h.connection = c
	}
}

func (h *handoff) take() *connpool.Connection {
	if h == nil {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closed = true
	return h.connection
}

// A shareSearcher lists one backend in the background. It has a copy of the
// session's environment, since it may outlive the command and the session.
type shareSearcher struct {
	env    *sessionenv.Env
	dialer *connpool.Dialer
}

// startSearch runs search on a goroutine of the cluster's.
func (f *shareFinder) startSearch(b *routing.Backend, search *shares.Search) *handoff {
	h, env := new(handoff), new(*f.env)
	env.User, env.Request, env.Log = new(*env.User), &sessionenv.Request{Began: time.Now()}, &sessionlog.Logger{Base: zap.NewNop()}
	env.Cluster.RunInBackground(func(ctx context.Context) {
		l := env.Limits()
		ctx, cancel := context.WithTimeout(ctx, l.ConnectTimeout+l.BackendTimeout)
		defer cancel()
		env.Context = ctx
		search.Run(ctx, l.ShareWait, l.ShareRecheck, func() (found shares.Finding, outcome shares.Outcome) {
			defer func() {
				if recover() != nil { // An unrecovered panic would end every session.
					env.Cluster.Metrics().Panics.Inc()
					found, outcome = 0, shares.Failed
				}
			}()
			return (&shareSearcher{env, connpool.NewDialer(env)}).search(b, h)
		})
	})
	return h
}

func (s *shareSearcher) search(b *routing.Backend, h *handoff) (shares.Finding, shares.Outcome) {
	c, _, err := s.dialer.Dial(b, s.env.User)
	if err != nil {
		return 0, s.outcomeOf(b, err)
	}
	var found shares.Finding
	err = c.Within(s.env.Context, func() (err error) {
		found, err = s.listShares(c)
		return err
	})
	if found == 0 || err != nil || s.env.Context.Err() != nil {
		c.Close()
	} else {
		h.put(c)
	}
	if err != nil {
		return 0, s.outcomeOf(b, err)
	}
	return found, shares.Answered
}

func (s *shareSearcher) outcomeOf(b *routing.Backend, err error) shares.Outcome {
	_, refused := errors.AsType[*backend.Refusal](err)
	atLogin := connpool.IsLoginError(err)
	switch {
	case refused && s.env.User.HasToken() && !s.env.User.UsesMaster(b):
		return shares.Failed // The token may have expired.
	case refused || atLogin && s.env.User.UsesMaster(b) && backend.MayMeanNoAccount(err):
		return shares.Refused
	case cluster.IsTimeout(err) || s.env.Context.Err() != nil:
		return shares.TimedOut
	}
	return shares.Failed
}

// listShares counts a mailbox wherever it is routed, so that the finding outlasts a change of route.
func (s *shareSearcher) listShares(c *connpool.Connection) (found shares.Finding, err error) {
	if err := s.dialer.DiscoverNames(c); err != nil {
		return 0, err
	}
	rows, err := c.List(c.Names().View(), []namespace.Scope{{}, {Root: s.env.User.SharedRoot()}}, true, s.env.Limits().ListRows)
	if errors.Is(err, backend.ErrTooManyRows) && c.Failure() == nil {
		return shares.OtherUsers | shares.Shared, nil
	}
	for _, row := range rows {
		if shown := c.Names().FromBackend(s.env.Table, row.Name); (row.Selectable() || row.Subscription) && !s.env.Subject().IsIsolatedFrom(shown) {
			found |= locator.ShareKind(s.env.Classify(row.Name).Owner) | locator.ShareKind(s.env.Classify(shown).Owner)
		}
	}
	return found, err
}
