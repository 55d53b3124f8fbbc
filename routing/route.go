package routing

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A Mode says whether a mailbox away from the user's home is proxied or referred.
type Mode string

// The modes.
const (
	ModeProxy Mode = "proxy" // always proxied
	ModeAuto  Mode = "auto"  // referred once the client shows that it knows referrals
	ModeRefer Mode = "refer" // always referred
)

// A Spec is a route as it is written. A bare name or list stands for Backends.
type Spec struct {
	Backends      []string `json:"backends,omitempty" shorthand:"true"`
	Pool          []string `json:"pool,omitempty"`
	Mode          Mode     `json:"mode,omitempty"`
	Mount         string   `json:"mount,omitempty"`
	Replicated    bool     `json:"replicated,omitempty"`
	LoginReferral bool     `json:"login_referral,omitempty"`
	// Err stands in for an entry that could not be read.
	Err error `json:"-"`
}

// An Entry is a route's key and value.
type Entry struct {
	Key  Key
	Spec *Spec
}

// Names returns the backends that s names, be they replicas or a pool.
func (s *Spec) Names() []string {
	if len(s.Pool) > 0 {
		return s.Pool
	}
	return s.Backends
}

// String returns s as it is stored: a bare name where that says it all, and
// otherwise JSON. Equal specs have equal strings.
func (s *Spec) String() string {
	text, _ := json.Marshal(s) // Strings and booleans always marshal.
	// A bare name that YAML would read as something else has no letter first, or is null.
	if len(s.Backends) == 1 && string(text) == `{"backends":["`+s.Backends[0]+`"]}` &&
		strings.IndexFunc(s.Backends[0], unicode.IsLetter) == 0 && !strings.EqualFold(s.Backends[0], "null") {
		return s.Backends[0]
	}
	return string(text)
}

// Check reports the first error that shows without knowing the backends.
// Its text starts with the key at fault, if one is.
func (s *Spec) Check() error {
	names := s.Names()
	switch {
	case s.Err != nil:
		return s.Err
	case len(names) == 0:
		return errors.New("names no backend")
	case len(s.Pool) > 0 && len(s.Backends) > 0:
		return errors.New("pool: cannot be combined with backends")
	case !utf8.ValidString(s.Mount) || strings.ContainsFunc(s.Mount, unicode.IsControl):
		return fmt.Errorf("mount: %q is not a printable mailbox name", s.Mount)
	}
	seen := map[string]bool{}
	for _, name := range names {
		if err := CheckBackendName(name); err != nil {
			return err
		}
		if seen[name] {
			return fmt.Errorf("names backend %q twice", name)
		}
		seen[name] = true
	}
	return checkOneOf("mode", s.Mode, string(ModeProxy), string(ModeAuto), string(ModeRefer))
}

// A Route says where the mailboxes of a subtree are.
type Route struct {
	// Backends are in order of preference.
	Backends []*Backend
	Mode     Mode
	// Mount is the backend's own name of the subtree that appears at the route's root.
	Mount string
	// Replicated says that storage is shared or replicated, so that every backend is writable.
	Replicated bool
	// Pool orders the backends for each owner by rendezvous hash. It implies Replicated.
	Pool bool
	// LoginReferral answers a verified login with a referral (RFC 2221).
	LoginReferral bool
	// Err makes the subtree unavailable. Backends is then empty.
	Err error
	// Spec is the route as it was written.
	Spec *Spec
	// Pair is nil unless the first backend of Spec has a standby.
	Pair *Pair

	// failedOver replaces this route for the buckets that the standby serves, while it does not serve all.
	failedOver *Route
}

// Resolve returns the route that s would be under key in t, with Err set if it
// cannot be served there.
func (t *Table) Resolve(key Key, s *Spec) *Route {
	if s.Mount != "" && key.Name().IsZero() {
		return unavailable(s, errors.New("mount: needs a route for a subtree, not for a domain or default"))
	}
	return t.resolveInPair(s)
}

func (t *Table) resolve(s *Spec) *Route {
	if err := s.Check(); err != nil {
		return unavailable(s, err)
	}
	pool := len(s.Pool) > 0
	r := &Route{Mode: cmp.Or(s.Mode, ModeAuto), Mount: s.Mount, Replicated: s.Replicated || pool, Pool: pool, LoginReferral: s.LoginReferral, Spec: s}
	for _, name := range s.Names() {
		b := t.byName[name]
		switch {
		case b == nil:
			return unavailable(s, fmt.Errorf("there is no backend %q; %s", name, t.backendChoices()))
		case b.Public == "" && r.Mode == ModeRefer:
			return unavailable(s, fmt.Errorf("mode: refer needs a public address on backend %q", name))
		case b.Public == "" && r.LoginReferral:
			return unavailable(s, fmt.Errorf("login_referral: needs a public address on backend %q", name))
		case b.Address == "" && r.Mode != ModeRefer:
			return unavailable(s, fmt.Errorf("mode: must be refer, since backend %q has only a public address", name))
		}
		r.Backends = append(r.Backends, b)
	}
	return r
}

func unavailable(s *Spec, err error) *Route { return &Route{Mode: ModeAuto, Err: err, Spec: s} }

func (t *Table) backendChoices() string {
	const shown = 10
	if len(t.backends) == 0 {
		return "none is defined"
	}
	var names []string
	for _, b := range t.backends[:min(shown, len(t.backends))] {
		names = append(names, b.Name)
	}
	if len(t.backends) > shown {
		names = append(names, "...")
	}
	return "the backends are " + strings.Join(names, ", ")
}

// Candidates returns the backends for n in order of preference. The caller
// must not change the slice.
//
// A pool's order depends only on n's root and on the members' names, so every
// proxy agrees on it, and a member that leaves displaces only its own users.
func (r *Route) Candidates(n namespace.Name) []*Backend {
	if !r.Pool {
		return r.Backends
	}
	type member struct {
		backend *Backend
		weight  uint64
	}
	members := make([]member, len(r.Backends))
	for i, b := range r.Backends {
		sum := sha256.Sum256([]byte(b.Name + "\x00" + n.Root().Key()))
		members[i] = member{b, binary.BigEndian.Uint64(sum[:])}
	}
	slices.SortFunc(members, func(a, b member) int { return cmp.Compare(b.weight, a.weight) })
	ordered := make([]*Backend, len(members))
	for i, m := range members {
		ordered[i] = m.backend
	}
	return ordered
}
