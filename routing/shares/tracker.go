package shares

import (
	"sync"
	"time"
)

// generationSize bounds the verdicts that a Tracker keeps, to twice this number.
const generationSize = 250_000

// A Finding is the kinds of mailbox that a backend has shown a user.
type Finding uint8

// The kinds, which may be combined.
const (
	OtherUsers Finding = 1 << iota
	Shared
)

// A Tracker is what one proxy knows of who sees something where. It is safe for concurrent use.
type Tracker struct {
	now    func() time.Time
	spread time.Duration

	mu       sync.Mutex
	backends map[string]*backend
	// When recent is full it becomes older, whose verdicts are evicted.
	recent, older map[key]verdict
	running       map[key]*Search
	write         Writer
	unwritable    bool
}

// A key names a user on a backend.
type key struct{ login, backend string }

// A verdict is what the last search found.
type verdict struct {
	at      time.Time
	found   Finding
	refused bool
	// doubted is set once the user has named a mailbox there all the same.
	doubted bool
}

type backend struct {
	built  time.Time
	grants map[string]grant

	accepts     bool // it has let in a user who lives elsewhere
	refusals    int  // in a row
	closedUntil time.Time
	stalled     bool
	// trial and searches hold a token for each search under way.
	trial, searches chan struct{}
}

// NewTracker returns a Tracker that knows nothing yet.
func NewTracker() *Tracker {
	return &Tracker{now: time.Now, spread: spreadTime, backends: map[string]*backend{}, recent: map[key]verdict{}, running: map[key]*Search{}}
}

func (t *Tracker) backend(name string) *backend {
	if t.backends[name] == nil {
		t.backends[name] = &backend{grants: map[string]grant{}, trial: make(chan struct{}, 1), searches: make(chan struct{}, maxSearches)}
	}
	return t.backends[name]
}

func (t *Tracker) getVerdict(k key) (verdict, bool) {
	v, ok := t.recent[k]
	if !ok {
		if v, ok = t.older[k]; ok {
			t.putVerdict(k, v)
		}
	}
	return v, ok
}

func (t *Tracker) putVerdict(k key, v verdict) {
	if len(t.recent) >= generationSize {
		t.older, t.recent = t.recent, map[key]verdict{}
	}
	t.recent[k] = v
}

// A Question is about one user and one backend.
type Question struct {
	// Login tells apart those whose credentials differ. User is a normalised login name.
	Login, User, Backend string
	// Wanted is the kinds of mailbox that the LIST could match there.
	Wanted Finding
	// Wait and Recheck are the limits share_wait and share_recheck.
	Wait, Recheck time.Duration
}

// Advice says what a LIST is to do about a backend.
type Advice struct {
	// Ask is set if the backend has shown the user something of a wanted kind.
	Ask bool
	// Unsure is set if nothing rules out that it would.
	Unsure bool
	// Accepts is set if the backend has let in a user who lives elsewhere.
	Accepts bool
	// Search, if set, will tell more. If Start is set, the caller must run it.
	Search *Search
	Start  bool
}

// Advise answers a question from what is known, and opens a search if that is too little.
func (t *Tracker) Advise(q Question) Advice {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, k, b := t.now(), key{q.Login, q.Backend}, t.backend(q.Backend)
	own, named := b.grants[GranteeOfUser(q.User)]
	wide, open := b.grants[Everyone]
	v, known := t.getVerdict(k)
	if !b.built.IsZero() && !t.unwritable && !named && !open && v.found == 0 && !v.doubted {
		return Advice{Accepts: b.accepts} // The directory is complete, and does not name the user.
	}
	granted := v.doubted || named && v.predates(own)
	a := Advice{Ask: v.found&q.Wanted != 0, Accepts: b.accepts}
	a.Unsure = !a.Ask && (!known || granted || open && v.predates(wide))
	if !granted && now.Before(b.closedUntil) {
		a.Unsure = false
		return a
	}
	if !a.Unsure && now.Sub(v.at) < q.Recheck {
		return a
	}
	if a.Search = t.running[k]; a.Search == nil || granted && a.Search.began.Before(own.arrived) && !b.stalled {
		a.Search, a.Start = &Search{tracker: t, key: k, backend: b, began: now, deadline: now, granted: granted, done: make(chan struct{})}, true
		// A refusal takes seconds, so a backend that has given only those is not waited for.
		if granted || !b.stalled && !v.refused && (b.accepts || b.refusals == 0) {
			a.Search.deadline = now.Add(q.Wait)
		}
		t.running[k] = a.Search
	}
	return a
}

// predates reports whether a verdict may have missed a grant. A user who has
// been refused is tried only once for each.
func (v verdict) predates(g grant) bool {
	return v.at.Before(g.arrived) || v.at.Before(g.settled) && !v.refused
}

// Doubt records that a user has reached a backend for a mailbox of some kind.
// Unless that was known, the user's next LIST searches there.
func (t *Tracker) Doubt(login, backend string, kind Finding) {
	t.mu.Lock()
	defer t.mu.Unlock()
	k := key{login, backend}
	if v, _ := t.getVerdict(k); v.found&kind == 0 {
		v.doubted = true
		t.putVerdict(k, v)
	}
}

// HasRecord reports whether a grant or a finding says that something on backend may be shared
// with user. login and user are as in a [Question].
func (t *Tracker) HasRecord(login, user, backend string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	grants := t.backend(backend).grants
	_, named := grants[GranteeOfUser(user)]
	_, open := grants[Everyone]
	v, _ := t.getVerdict(key{login, backend})
	return named || open || v.found != 0 || v.doubted
}
