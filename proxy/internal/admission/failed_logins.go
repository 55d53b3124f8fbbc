package admission

import (
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"net/netip"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/config/limits"
)

// ErrBarred reports that a client's address has used up its failed logins, in all or for one account.
var ErrBarred = errors.New("too many failed logins from this address")

// TryLogin calls login, which reports whether the credentials were wrong. It
// returns [ErrBarred] or the context's error if it did not call it. home names
// the backend that will be asked.
//
// A login that is barred for its account does not count against the address. So
// one account cannot bar the other users of a webmail host.
func (t *Permit) TryLogin(ctx context.Context, account, home string, l *limits.Limits, login func() (wrong bool)) error {
	throttle := &t.limiter.throttle
	// The name may be long, or a password in the wrong field.
	byAccount, byAddress := throttleKey{t.network, sha256.Sum256([]byte(strings.ToLower(account)))}, throttleKey{network: t.network}
	leaveAccountQueue, err := throttle.awaitTurn(ctx, queueKey{byAccount, ""}, l.FailedLoginsPerAccount)
	if err != nil {
		return err
	}
	defer leaveAccountQueue()
	leaveAddressQueue, err := throttle.awaitTurn(ctx, queueKey{byAddress, home}, l.FailedLoginsPerAddress)
	if err != nil {
		return err
	}
	defer leaveAddressQueue()
	switch {
	case throttle.addresses.isBarred(byAddress, l.FailedLoginsPerAddress):
		t.limiter.recordRefusal("failed_logins_per_address", zap.Stringer("network", t.network))
		return ErrBarred
	case throttle.accounts.isBarred(byAccount, l.FailedLoginsPerAccount):
		t.limiter.recordRefusal("failed_logins_per_account", zap.Stringer("network", t.network))
		return ErrBarred
	case login():
		throttle.addresses.countFailure(byAddress, l.FailedLoginsPerAddress, l.FailedLoginWindow)
		throttle.accounts.countFailure(byAccount, l.FailedLoginsPerAccount, l.FailedLoginWindow)
	}
	return nil
}

// DelayRefusal waits before a wrong password is refused. took is how long the
// login has taken so far. It reports whether this connection may try again.
func (t *Permit) DelayRefusal(ctx context.Context, took time.Duration, l *limits.Limits) (mayRetry bool) {
	select {
	case <-time.After(t.limiter.throttle.delay(took, l)):
	case <-ctx.Done():
	}
	if t.failedLogins++; t.failedLogins < l.FailedLogins {
		return true
	}
	t.limiter.recordRefusal("failed_logins", zap.Stringer("network", t.network))
	return false
}

// A throttle bounds how many passwords a network can try, and what it can learn
// from the time that a refusal takes.
type throttle struct {
	addresses, accounts failureTable

	mu      sync.Mutex
	queues  map[queueKey]*loginQueue
	slowest time.Duration // of all refusals
}

// A throttleKey is a network, and the hash of an account's name, or zero for all accounts.
type throttleKey struct {
	network netip.Prefix
	account [sha256.Size]byte
}

type failureTable struct {
	mu       sync.Mutex
	failures map[throttleKey]failures
}

type failures struct {
	count int
	until time.Time
}

// A loginQueue holds a token for each login that one network has under way at
// one backend. Each backend has its own, so that one which hangs holds up no other.
type loginQueue struct {
	tokens  chan struct{}
	clients int // that hold a token or wait for one
}

type queueKey struct {
	throttleKey
	home string
}

const (
	// maxFailureEntries bounds a failureTable.
	maxFailureEntries = 100_000
	// maxDelayFactor bounds how far slow backends can stretch FailedLoginDelay.
	maxDelayFactor = 5
)

// awaitTurn waits until fewer logins are under way than may fail. Otherwise
// guesses made all at once would all be tried before the first was counted.
// The caller counts a failure before it calls done.
func (t *throttle) awaitTurn(ctx context.Context, key queueKey, limit int) (done func(), err error) {
	t.mu.Lock()
	q := t.queues[key]
	if q == nil {
		if t.queues == nil {
			t.queues = map[queueKey]*loginQueue{}
		}
		q = &loginQueue{tokens: make(chan struct{}, limit)}
		t.queues[key] = q
	}
	q.clients++
	t.mu.Unlock()
	leave := func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if q.clients--; q.clients == 0 {
			delete(t.queues, key)
		}
	}
	select {
	case q.tokens <- struct{}{}:
		return func() { <-q.tokens; leave() }, nil
	case <-ctx.Done():
		leave()
		return nil, ctx.Err()
	}
}

func (t *failureTable) isBarred(key throttleKey, limit int) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.failures[key]
	return f.count >= limit && time.Now().Before(f.until)
}

func (t *failureTable) countFailure(key throttleKey, limit int, window time.Duration) {
	now := time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.failures == nil {
		t.failures = map[throttleKey]failures{}
	}
	if len(t.failures) >= maxFailureEntries {
		// Make room for many at once. Barred keys are forgotten last.
		maps.DeleteFunc(t.failures, func(_ throttleKey, f failures) bool {
			return f.count < limit || now.After(f.until)
		})
		if len(t.failures) > maxFailureEntries/2 {
			clear(t.failures)
		}
	}
	f := t.failures[key]
	if now.After(f.until) {
		f = failures{until: now.Add(window)}
	}
	f.count++
	t.failures[key] = f
}

// delay returns how much longer a refusal must wait to be as slow as any so far.
// Each backend has its own pause after a wrong password. That pause would tell
// where a name is routed, and so that there is such a user.
func (t *throttle) delay(took time.Duration, l *limits.Limits) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.slowest = max(t.slowest, took)
	return min(max(t.slowest, l.FailedLoginDelay), maxDelayFactor*l.FailedLoginDelay) - took
}
