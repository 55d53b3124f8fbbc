package mailsync

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

// maxPlans limits the plans in one attempt at a mailbox. A correct server needs fewer than 20.
const maxPlans = 50

// A mailbox is the state of one mailbox across passes, and the loop that plans and applies.
type mailbox struct {
	State
	syncer *Syncer
	name   namespace.Name
	// onSource and onDestination are from the last listing.
	onSource, onDestination bool

	// verified has the status of both sides when they were last found equal, or is nil.
	verified *[2]mailstate.Status
	result   Result
	// saved is set once the journal has a checkpoint from this worker, and dirty if that is outdated.
	saved, dirty bool
	// isWitnessed is set if checkWitness has passed since the sessions were last interrupted.
	isWitnessed bool
	// window has the UIDs that readDestination reads while IsPartial is set.
	window wire.UIDSet
	// batchLimit is halved after each refused batch, to isolate the message that causes the refusal.
	batchLimit int
}

func (m *mailbox) dropPairs() {
	m.Pairs, m.Altered, m.verified = map[uint32]uint32{}, map[uint32]bool{}, nil
}

func (m *mailbox) sourceRef() Ref      { return Ref{m.name, m.Source.Validity} }
func (m *mailbox) destinationRef() Ref { return Ref{m.name, m.Destination.Validity} }

// survey plans until the first write.
func (m *mailbox) survey(ctx context.Context) error {
	if m.syncer.role != Sweep {
		if status, err := m.syncer.Destination.ReadStatus(ctx, m.name); err != nil || status.Messages == 0 {
			return err
		}
	}
	return m.converge(ctx, func(d Decision) bool {
		if !slices.ContainsFunc(d.Operations, isWrite) {
			return true
		}
		m.result.Missing = m.Source.Index.Filter(func(message mailstate.Message) bool { return m.Pairs[message.UID] == 0 }).UIDs()
		return false
	})
}

// sync makes the destination's mailbox equal to the source's, as far as the role allows.
func (m *mailbox) sync(ctx context.Context) error {
	if unchanged, err := m.isUnchanged(ctx); err != nil || unchanged {
		return err
	}
	m.verified, m.result = nil, Result{}
	err := m.converge(ctx, func(Decision) bool { return true })
	switch {
	case err == nil && m.Role == Sweep:
		m.recordSwept()
	case !m.dirty, err == nil && m.Role == Final && len(m.Altered) == 0: // Under the hold, the intent that preceded each append is enough.
		return err
	}
	return cmp.Or(err, m.save(ctx)) // It saves after a failure too.
}

// isUnchanged compares counters, which keeps a pass over an idle mailbox at one command for each side.
func (m *mailbox) isUnchanged(ctx context.Context) (bool, error) {
	s := m.syncer
	if !m.onSource || s.role != Sweep && (m.verified == nil || !m.onDestination) {
		return false, nil
	}
	source, err := s.Source.ReadStatus(ctx, m.name)
	switch {
	case err != nil:
		return false, fmt.Errorf("backend %s: %w", s.Source.Backend(), err)
	case s.role == Sweep:
		return source.Validity == m.Checkpoint.Validity && slices.Equal(m.Checkpoint.Owned, wire.UIDsBelow(source.Next, nil)), nil
	case source != m.verified[0] || !source.TracksFlags:
		return false, nil
	}
	destination, err := s.Destination.ReadStatus(ctx, m.name)
	return err == nil && destination == m.verified[1] && destination.TracksFlags, nil
}

// converge reads both sides, and applies plans while proceed accepts them.
func (m *mailbox) converge(ctx context.Context, proceed func(Decision) bool) error {
	s := m.syncer
	m.Policy, m.Role, m.SourceName, m.DestinationName = s.Policy, s.role, s.Source.Backend(), s.Destination.Backend()
	m.IsInbox, m.Applied = m.name.IsRoot(), State{}.Applied
	if m.batchLimit > 0 {
		m.BatchMessages = m.batchLimit
	}
	m.SourceDigests, m.DestinationDigests = map[uint32]Digest{}, map[uint32]Digest{}
	defer func() { m.SourceDigests, m.DestinationDigests = nil, nil }()
	if !m.IsPartial { // Otherwise the caller has read both sides.
		if err := m.readSource(ctx); err != nil {
			return err
		}
	}
	for i, outdated := 0, !m.IsPartial; i < maxPlans; i++ {
		if outdated {
			if err := m.readDestination(ctx); err != nil {
				return err
			}
		}
		decision, err := Plan(&m.State)
		s.HasAltered = s.HasAltered || decision.HasAltered
		for _, warning := range decision.Warnings {
			s.Observer.Warnf("%s: %s", m.name, warning)
		}
		switch {
		case err != nil:
			return permanentError{err}
		case !proceed(decision):
			return nil
		case len(decision.Operations) == 0:
			m.conclude(decision)
			return nil
		}
		if err := newExecutor(m).applyAll(ctx, decision.Operations); err != nil {
			return err
		}
		outdated = slices.ContainsFunc(decision.Operations, isWrite)
	}
	return fmt.Errorf("%w: backend %s has not converged after %d plans", ErrConflict, m.DestinationName, maxPlans)
}

func (m *mailbox) conclude(d Decision) {
	m.result = Result{Messages: len(m.Source.Index), Foreign: d.Foreign, Renumbered: d.Renumbered, FlagsChanged: m.Applied.Flags && !m.Applied.Touch, Pairs: m.Pairs}
	if m.updateMark(); d.Verified {
		m.verified = &[2]mailstate.Status{m.Source.Status, m.Destination.Status}
	}
}

func (m *mailbox) readSource(ctx context.Context) (err error) {
	var now mailstate.Snapshot
	if m.onSource {
		if now, err = m.syncer.Source.Read(ctx, m.name, m.syncer.Skip[m.name]); err != nil {
			return fmt.Errorf("backend %s: %w", m.SourceName, err)
		}
	}
	if len(now.Skipped) > 0 {
		m.syncer.Observer.Warnf("%s: UID %s is left on %s, where no client can reach it", m.name, now.Skipped, m.SourceName)
	}
	if m.Role == Sweep {
		m.Checkpoint.adjustTo(now.Status)
	} else if regression := m.Checkpoint.Live.DescribeRegression(now.Status); !m.dropMarkIfReplaced(now) && regression != "" {
		m.syncer.checked = false // The next attempt handles the rollback.
		return errors.New("backend " + m.SourceName + ": " + regression)
	}
	if now.Validity != m.Source.Validity {
		m.dropPairs()
	}
	m.Source = now
	return nil
}

func (m *mailbox) readDestination(ctx context.Context) (err error) {
	var now mailstate.Snapshot
	if m.IsPartial {
		now, err = m.syncer.Destination.ReadChanges(ctx, m.name, m.window, 0)
	} else if m.onDestination {
		now, err = m.syncer.Destination.Read(ctx, m.name, nil)
	}
	if err != nil {
		return fmt.Errorf("backend %s: %w", m.DestinationName, err)
	}
	if now.Validity != m.Destination.Validity || now.Next < m.Destination.Next {
		m.dropPairs()
		clear(m.DestinationDigests)
	}
	if m.Destination = now; m.Role != Sweep {
		m.Checkpoint.adjustTo(now.Status)
		if m.Checkpoint.Shared = m.Checkpoint.Shared || now.Exists() && m.sharesValidity(); m.Checkpoint.Shared && !m.VerifyOnly {
			m.Features = m.syncer.Destination.ReadFeatures(ctx)
		}
	}
	if m.Role == Sweep { // A copy that a client has expunged since must not be made again.
		m.Checkpoint.own(m.Source.Index.Filter(func(message mailstate.Message) bool { return m.Pairs[message.UID] != 0 }).UIDs())
	}
	maps.DeleteFunc(m.Pairs, func(original, copied uint32) bool { return !m.Source.Index.Has(original) || !now.Index.Has(copied) })
	maps.DeleteFunc(m.Altered, func(original uint32, _ bool) bool { return m.Pairs[original] == 0 })
	return nil
}

// updateMark records the source's position, and which of its messages have exact copies.
func (m *mailbox) updateMark() {
	if m.Role != Sweep {
		m.dirty = m.dirty || m.Checkpoint.Live.Validity != m.Source.Validity // Even an empty mailbox shows that the storage is intact.
		m.Checkpoint.Live = mailstate.AdvanceMark(mailstate.Mark{}, m.Source, func(uid uint32) bool {
			copied, _ := m.Destination.Index.Find(m.Pairs[uid])
			return m.hasExactCopy(uid) && !strings.Contains(copied.Flags, `\Deleted`) // A delayed EXPUNGE may take it.
		})
	}
}

// hasExactCopy reports whether a source message has a copy with its bytes and date.
func (m *mailbox) hasExactCopy(uid uint32) bool {
	original, _ := m.Source.Index.Find(uid)
	copied, exists := m.Destination.Index.Find(m.Pairs[uid])
	return exists && !m.Altered[uid] && original.Date == copied.Date
}

// recordSwept records that the destination has had every message of the source's snapshot.
func (m *mailbox) recordSwept() {
	m.Checkpoint.Validity, m.Checkpoint.Owned = m.Source.Validity, wire.UIDsBelow(m.Source.Next, m.Source.Skipped)
	exact := make(map[uint32]bool, len(m.Pairs))
	for original, copied := range m.Pairs {
		exact[copied] = m.hasExactCopy(original)
	}
	// A mark is never moved back, nor to another mailbox, except by a switch or after a rollback has been handled.
	if live := m.Checkpoint.Live; live.Validity == 0 || live.Validity == m.Destination.Validity && live.DescribeRegression(m.Destination.Status) == "" {
		m.Checkpoint.Live = mailstate.AdvanceMark(live, m.Destination, func(uid uint32) bool { return exact[uid] })
	}
}

func (m *mailbox) save(ctx context.Context) error {
	if err := m.syncer.Journal(ctx, Checkpoints{m.name: m.Checkpoint}); err != nil {
		return permanentError{err}
	}
	m.saved, m.dirty = true, false
	return nil
}
