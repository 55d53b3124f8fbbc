package routing

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A Pair is a backend and its standby. A route belongs to the pair of the first backend that it names.
type Pair struct {
	Primary, Standby *Backend
	PairState
}

// PairState is what Consul holds for a pair, beside the primary's entry.
type PairState struct {
	Failover Failover
	Sync     Sync
	// SyncIndex is the index of the last write of Sync.
	SyncIndex uint64
	// Replicator is nil while no process has the pair's lease.
	Replicator *Replicator
}

// A Role says which side of a pair serves a bucket.
type Role uint8

// The roles.
const (
	RolePrimary Role = iota
	// RolePromoting is RoleStandby, but each tree must be promoted before it is opened.
	RolePromoting
	// RolePromotingWithLoss is RolePromoting for a bucket that was out of sync.
	RolePromotingWithLoss
	RoleStandby
)

// A SyncState says whether the standby has every acknowledged message of a bucket.
type SyncState uint8

// The states. In all but OutOfSync, an acknowledgement waits for the standby.
const (
	OutOfSync SyncState = iota
	CatchingUp
	InSync
)

// Roles is stored as one letter for each bucket.
type Roles [Buckets]Role

// SyncStates is stored as one letter for each bucket.
type SyncStates [Buckets]SyncState

const roleLetters, syncLetters = "puls", "oci"

// MarshalText implements [encoding.TextMarshaler].
func (r Roles) MarshalText() ([]byte, error) { return formatLetters(r[:], roleLetters), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (r *Roles) UnmarshalText(text []byte) error { return parseLetters(text, roleLetters, r[:]) }

// MarshalText implements [encoding.TextMarshaler].
func (s SyncStates) MarshalText() ([]byte, error) { return formatLetters(s[:], syncLetters), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *SyncStates) UnmarshalText(text []byte) error { return parseLetters(text, syncLetters, s[:]) }

func formatLetters[T ~uint8](values []T, letters string) (text []byte) {
	for _, value := range values {
		text = append(text, letters[value])
	}
	return text
}

func parseLetters[T ~uint8](text []byte, letters string, values []T) error {
	if len(text) != len(values) || len(bytes.Trim(text, letters)) > 0 {
		return fmt.Errorf("expected %d of the letters %q", len(values), letters)
	}
	for i, letter := range text {
		values[i] = T(strings.IndexByte(letters, letter)) //nolint:gosec // The index is below 4.
	}
	return nil
}

// A Failover says which side of a pair serves each bucket. Only commands and replicators write it.
type Failover struct {
	Standby string `json:"standby"`
	Roles   Roles  `json:"roles"`
	// Epochs has the time, in Unix milliseconds, at which each bucket last left the primary.
	Epochs [Buckets]int64 `json:"epochs"`
	// Err stands in for a record that could not be read. It makes the primary's routes unavailable.
	Err error `json:"-"`
}

// IsActive reports whether the standby serves any bucket.
func (f *Failover) IsActive() bool { return f.Roles != Roles{} }

// A Sync is the state of each bucket that the primary serves. Proxies write it too.
type Sync struct {
	Standby string     `json:"standby"`
	States  SyncStates `json:"states"`
	// Reasons says why buckets are out of sync.
	Reasons map[int]string `json:"reasons,omitzero"`
	// HasUnsavedState is set while the checkpoints on the standby may be behind its mail.
	HasUnsavedState bool `json:"unsaved,omitzero"`
	// Witness is a tree whose checkpoints were saved on the standby at WitnessTime, in Unix
	// milliseconds. A standby that has older ones has been wiped or restored.
	Witness     string `json:"witness,omitzero"`
	WitnessTime int64  `json:"witness_time,omitzero"`
	// SuspectedAt is when the replicator last lost the primary, in Unix milliseconds. Each live proxy confirms that write.
	SuspectedAt int64 `json:"suspected_at,omitzero"`
}

// maxReasonRunes keeps a [Sync] within one transaction.
const maxReasonRunes = 300

// Set changes the state of a bucket. reason applies to [OutOfSync].
func (s *Sync) Set(bucket int, state SyncState, reason string) {
	s.States[bucket] = state
	if delete(s.Reasons, bucket); state == OutOfSync && reason != "" {
		if s.Reasons == nil {
			s.Reasons = map[int]string{}
		}
		s.Reasons[bucket] = fmt.Sprintf("%.*s", maxReasonRunes, strings.Join(strings.Fields(reason), " "))
	}
}

// A Replicator is the process that has a pair's lease.
type Replicator struct {
	// ID differs for each process.
	ID      string `json:"id"`
	Address string `json:"address"`
	Host    string `json:"host"`
	PID     int    `json:"pid"`
}

// BucketOf returns the bucket of the tree that holds name.
func BucketOf(name namespace.Name) int { return KeyOf(name).Bucket() }

// GetRole returns the side that serves the tree of name.
func (p *Pair) GetRole(name namespace.Name) Role {
	if !p.Failover.IsActive() {
		return RolePrimary
	}
	return p.Failover.Roles[BucketOf(name)]
}

// BucketCounts says how many of a pair's buckets are in each condition.
type BucketCounts struct {
	InSync     int `json:"in_sync"`
	CatchingUp int `json:"catching_up"`
	OutOfSync  int `json:"out_of_sync"`
	FailedOver int `json:"failed_over"`
}

// String returns a summary, such as "in sync" or "buckets: 250 in sync, 6 out of sync".
func (c BucketCounts) String() string {
	var parts []string
	for i, count := range []int{c.InSync, c.CatchingUp, c.OutOfSync, c.FailedOver} {
		switch condition := [...]string{"in sync", "catching up", "out of sync", "failed over"}[i]; {
		case count == Buckets:
			return condition
		case count > 0:
			parts = append(parts, fmt.Sprintf("%d %s", count, condition))
		}
	}
	return "buckets: " + strings.Join(parts, ", ")
}

// CountBuckets counts each bucket once.
func (p *Pair) CountBuckets() (counts BucketCounts) {
	for bucket, state := range p.Sync.States {
		switch {
		case p.Failover.Roles[bucket] != RolePrimary:
			counts.FailedOver++
		case state == InSync:
			counts.InSync++
		case state == CatchingUp:
			counts.CatchingUp++
		default:
			counts.OutOfSync++
		}
	}
	return counts
}

// addPairs precedes addRoutes.
func (t *Table) addPairs(states map[string]PairState) {
	for _, primary := range t.backends {
		state, standbyName := states[primary.Name], primary.Standby
		if state.Failover.IsActive() {
			standbyName = state.Failover.Standby // The mail is there, whatever the entry says now.
		}
		standby := t.byName[standbyName]
		if standby == nil && state.Failover.IsActive() {
			state.Failover.Err = fmt.Errorf("it is served by %q, which is not a backend", standbyName)
		}
		if state.Failover.Err != nil {
			t.brokenPairs[primary.Name] = fmt.Errorf("the failover of backend %q: %w", primary.Name, state.Failover.Err)
			continue
		} else if standby == nil || standby == primary {
			continue
		}
		if state.Sync.Standby != standbyName {
			state.Sync = Sync{Standby: standbyName}
		}
		// The side that does not serve a user has a working account for them.
		standby.WasSource, primary.WasSource = true, primary.WasSource || state.Failover.IsActive()
		t.pairs = append(t.pairs, &Pair{primary, standby, state})
	}
}

// Pairs returns the pairs, by the name of the primary.
func (t *Table) Pairs() []*Pair { return t.pairs }

// Pair returns the pair whose primary has a name, or nil.
func (t *Table) Pair(primary string) *Pair {
	if i := slices.IndexFunc(t.pairs, func(p *Pair) bool { return p.Primary.Name == primary }); i >= 0 {
		return t.pairs[i]
	}
	return nil
}

// PairOf returns the pair that holds a mailbox, or nil.
func (t *Table) PairOf(name namespace.Name) *Pair {
	if len(t.pairs) == 0 {
		return nil
	} else if route := t.Lookup(name).Route; route != nil {
		return route.Pair
	}
	return nil
}

// ListPairsIn returns the pairs that hold any mailbox of the subtree at root.
func (t *Table) ListPairsIn(root namespace.Name) (pairs []*Pair) {
	if len(t.pairs) == 0 {
		return nil
	}
	for _, m := range append(t.Beneath(root), t.Lookup(root)) {
		if m.Route != nil && m.Route.Pair != nil && !slices.Contains(pairs, m.Route.Pair) {
			pairs = append(pairs, m.Route.Pair)
		}
	}
	return pairs
}

// A CopyRole says what one backend's copy of a mailbox is for.
type CopyRole string

// The roles of a copy.
const (
	CopyActive CopyRole = "active"
	// CopyStandby is the side of a pair that does not serve the mailbox now.
	CopyStandby CopyRole = "standby"
	CopyStale   CopyRole = "stale"
)

// GetCopyRole returns the role of backendName's copy of a mailbox.
func (t *Table) GetCopyRole(name namespace.Name, backendName string) CopyRole {
	switch route := t.Lookup(name).Route; {
	case route == nil:
		return CopyStale
	case slices.Contains(route.Backends, t.byName[backendName]):
		return CopyActive
	case route.Pair != nil && (route.Pair.Primary.Name == backendName || route.Pair.Standby.Name == backendName):
		return CopyStandby
	case slices.Contains(route.Spec.Names(), backendName): // The route is unavailable, or this is a replica of a primary.
		return CopyActive
	}
	return CopyStale
}

// resolveInPair is resolve for a spec whose first backend may have a standby.
func (t *Table) resolveInPair(s *Spec) *Route {
	r := t.resolve(s)
	if r.Err != nil {
		return r
	}
	primary := r.Backends[0].Name
	if err := t.brokenPairs[primary]; err != nil {
		return unavailable(s, err)
	}
	if r.Pair = t.Pair(primary); r.Pair != nil && r.Mode == ModeAuto {
		r.Mode = ModeProxy // A client that is referred would store mail without a second copy.
	}
	if r.Pair == nil || !r.Pair.Failover.IsActive() {
		return r
	}
	// The route's other backends follow the primary's storage, and so are left out.
	r.failedOver = t.resolve(&Spec{Backends: []string{r.Pair.Standby.Name}, Mode: r.Mode, Mount: s.Mount, LoginReferral: s.LoginReferral})
	if r.failedOver.Spec, r.failedOver.Pair = s, r.Pair; !slices.Contains(r.Pair.Failover.Roles[:], RolePrimary) {
		return r.failedOver
	}
	return r
}

// selectSide returns the route that applies to name. r may be nil.
func (r *Route) selectSide(name namespace.Name) *Route {
	if r != nil && r.failedOver != nil && r.Pair.GetRole(name) != RolePrimary {
		return r.failedOver
	}
	return r
}

// listAllBackends includes the standby, if that serves some of the route's buckets.
func (r *Route) listAllBackends() []*Backend {
	if r.failedOver == nil {
		return r.Backends
	}
	return slices.Concat(r.Backends, r.failedOver.Backends)
}
