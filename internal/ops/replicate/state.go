package replicate

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/promotion"
	"github.com/imapproxy/imapproxy/routing"
)

// stateFormat is the version of [state].
const stateFormat = 1

// A state is what is stored with a tree on the standby.
type state struct {
	Format int `json:"format"`
	// Root is the name under which the account was first replicated. Any other is an alias.
	Root namespace.Name `json:"root"`
	// Saved is in Unix milliseconds. It is zero until the standby's account has been written to.
	Saved int64 `json:"saved"`
	// IsIncomplete is set until the first copy has shown that the account has no mail of its own.
	IsIncomplete bool `json:"incomplete,omitzero"`
	// IsCreating is stored before messages are copied into a mailbox that the stored checkpoints lack.
	IsCreating bool `json:"creating,omitzero"`
	// Checkpoints describe the standby as the replica.
	Checkpoints mailsync.Checkpoints `json:"checkpoints"`
	// Rollback is the evidence that the primary has been wiped or restored. It stops replication.
	Rollback string    `json:"rollback,omitzero"`
	Summary  Summary   `json:"summary,omitzero"`
	Failover *failover `json:"failover,omitzero"`

	// isDirty is set if the state may differ from stored, which is its last encoding with a zero Saved.
	isDirty bool
	stored  []byte
	// isCurrent is set once the checkpoints are known to record every copy.
	isCurrent bool
	// recorded has the UIDVALIDITY of each mailbox in the stored checkpoints.
	recorded map[namespace.Name]uint32
}

// isCopy reports whether the standby's account is known to be a copy.
func (s *state) isCopy() bool { return s.Saved != 0 && !s.IsIncomplete }

// setStored records what the standby now has.
func (s *state) setStored(undated []byte) {
	s.stored, s.recorded = undated, map[namespace.Name]uint32{}
	for name, c := range s.Checkpoints {
		s.recorded[name] = c.Validity
	}
}

// A failover records how the standby has taken a tree over.
type failover struct {
	// Epoch is that of the tree's bucket. The record of another epoch is void.
	Epoch int64 `json:"epoch"`
	// Promotions is nil if the primary has handed the tree over.
	Promotions promotion.Plan `json:"promotions,omitzero"`
	// Checkpoints describe the primary as the replica, as of Time, in Unix milliseconds.
	Checkpoints mailsync.Checkpoints `json:"checkpoints"`
	Time        int64                `json:"time"`
	// HasReturned is set once the primary has been brought up to date under a hold.
	HasReturned bool `json:"returned,omitzero"`
}

// An aliasError says that a tree is replicated under another name.
type aliasError struct{ root namespace.Name }

func (e aliasError) Error() string { return "it is another name of " + e.root.String() }

// loadState sets t.state, unless it is set. The tree must have a link.
func (w *worker) loadState(ctx context.Context, t *tree) error {
	if err := t.link.accounts.Open(ctx, w.standby); err != nil || t.state != nil {
		return err
	}
	document, err := t.link.accounts.ReadState(ctx, w.standby)
	if err != nil {
		return fmt.Errorf("read the checkpoints on %s: %w", w.standby, err)
	}
	s := new(state)
	if json.Unmarshal(document, s) != nil || s.Root.IsZero() {
		s = &state{Format: stateFormat, Root: t.root}
	} else if s.Format != stateFormat {
		return fmt.Errorf("the checkpoints on %s have format %d, which needs a later release", w.standby, s.Format)
	}
	if s.Root != t.root {
		table, pair := w.getTable()
		if holds, err := w.holdsMail(ctx, table, pair.Standby, s.Root); holds || err != nil {
			return cmp.Or(err, error(aliasError{s.Root}))
		}
		s = &state{Format: stateFormat, Root: t.root} // The account has been renamed.
	}
	t.state = s
	if s.setStored(s.encodeUndated()); s.Checkpoints == nil {
		s.Checkpoints = mailsync.Checkpoints{}
	}
	return nil
}

func (s *state) encodeUndated() []byte {
	undated := *s
	undated.Saved = 0
	document, _ := json.Marshal(undated) // Strings and numbers always marshal.
	return document
}

// saveState writes the state if it has changed, and if the standby's account has been written to.
func (w *worker) saveState(ctx context.Context, t *tree) error {
	s := t.state
	if s == nil || !s.isDirty || s.Saved == 0 {
		return nil
	}
	if undated := s.encodeUndated(); !bytes.Equal(undated, s.stored) {
		s.Saved = max(s.Saved+1, time.Now().UnixMilli())
		document, _ := json.Marshal(s) // Strings and numbers always marshal.
		err := t.link.accounts.Open(ctx, w.standby)
		if err == nil {
			err = t.link.accounts.WriteState(ctx, w.standby, document)
		}
		if err != nil {
			return fmt.Errorf("save the checkpoints on %s: %w", w.standby, err)
		}
		if s.setStored(undated); t.root.Owner() != "" { // Another login would not find the state of shared mail.
			w.witness.Store(&witness{t.root, s.Saved})
		}
	}
	s.isDirty = false
	w.trees.update(t.root, func(t *tree) { t.saved = time.Now() })
	return nil
}

// commitState is saveState for a change that must be durable before the next step.
func (w *worker) commitState(ctx context.Context, t *tree) error {
	if t.state.isDirty = true; t.state.Saved == 0 {
		t.state.Saved, t.state.stored = 1, nil
	}
	return w.saveState(ctx, t)
}

// unload saves and forgets a tree's state, and closes its sessions. A state that cannot be saved is kept.
func (w *worker) unload(ctx context.Context, t *tree) (err error) {
	if s := t.state; s != nil && s.isDirty && s.Saved != 0 {
		if t.link == nil {
			err = w.openLink(ctx, t, forward, namespace.Name{})
		}
		if err == nil {
			err = w.saveState(ctx, t)
		}
	}
	if w.closeLink(ctx, t); err == nil {
		t.state = nil
	}
	if !w.isFrozen(t) {
		t.frozenBy = ""
	}
	return err
}

// forget keeps the deletion of a tree from looking like a wipe of either side.
func (w *worker) forget(ctx context.Context, root namespace.Name) error {
	return w.withTree(ctx, ctx, root, func(ctx context.Context, t *tree) error {
		w.closeLink(ctx, t)
		t.state = nil
		if latest := w.witness.Load(); latest != nil && latest.root == root {
			w.witness.CompareAndSwap(latest, nil)
		}
		_, err := w.updatePair(ctx, func(state *routing.PairState) error {
			if state.Sync.Witness == root.String() {
				state.Sync.Witness, state.Sync.WitnessTime = "", 0
			}
			return nil
		})
		return err
	})
}

func (w *worker) isFrozen(t *tree) bool {
	return t.frozenBy != "" && slices.ContainsFunc(w.table.Load().Holds(), func(h routing.Hold) bool { return h.ID == t.frozenBy })
}

// A witness is a state that has been saved. A standby that has an older one has been wiped or restored.
type witness struct {
	root  namespace.Name
	saved int64
}

func (w *worker) recordWitness(state *routing.PairState) {
	if latest := w.witness.Load(); latest != nil {
		state.Sync.Witness, state.Sync.WitnessTime = latest.root.String(), latest.saved
	}
}

// checkStandby marks every bucket as out of sync if the standby has lost the witness.
func (w *worker) checkStandby(ctx context.Context) error {
	table, pair := w.getTable()
	expected := w.witness.Load()
	if root, err := namespace.ParseName(pair.Sync.Witness); expected == nil && err == nil {
		expected = &witness{root, pair.Sync.WitnessTime}
	} else if expected == nil {
		return nil
	}
	found := new(state)
	holds, err := w.holdsMail(ctx, table, pair.Standby, expected.root)
	if holds {
		err = w.withLink(ctx, expected.root, forward, func(l *link) error {
			if err := l.accounts.Open(ctx, w.standby); err != nil {
				return err
			}
			document, err := l.accounts.ReadState(ctx, w.standby)
			_ = json.Unmarshal(document, found) // One that is missing or corrupt is lost.
			return err
		})
	}
	if err != nil || found.Saved >= expected.saved {
		return err
	}
	reason := fmt.Sprintf("%s has been wiped or restored: it has lost the checkpoints of %s", w.standby, expected.root)
	w.log.Error("every bucket is out of sync", zap.String("reason", reason))
	w.witness.CompareAndSwap(expected, nil)
	_, err = w.updatePair(ctx, func(state *routing.PairState) error {
		for bucket := range state.Sync.States {
			state.Sync.Set(bucket, routing.OutOfSync, reason)
		}
		state.Sync.Witness, state.Sync.WitnessTime = "", 0
		return nil
	})
	return err
}
