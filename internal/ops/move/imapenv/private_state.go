package imapenv

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/move"
)

// A privateState is what one user keeps with the mailboxes of a subtree.
type privateState struct {
	subscribed map[namespace.Name]bool
	// seen has an entry for each mailbox that the user may read.
	seen        map[namespace.Name]wire.UIDSet
	metadata    map[namespace.Name]transfer.Metadata
	annotations map[namespace.Name]transfer.Annotations
}

func (s privateState) hasSameMetadata(other *privateState, name namespace.Name) bool {
	return s.metadata[name].Equal(other.metadata[name]) && maps.EqualFunc(s.annotations[name], other.annotations[name], bytes.Equal)
}

func (s privateState) isSameAs(other *privateState) bool {
	for name := range s.metadata {
		if !s.hasSameMetadata(other, name) || !slices.Equal(s.seen[name], other.seen[name]) {
			return false
		}
	}
	return maps.Equal(s.subscribed, other.subscribed)
}

// readPrivateState reads the mailboxes that have copies. Without isOtherUser, it reads only the \Seen flags, of the destination.
func (a *otherUsers) readPrivateState(account *mailstore.Account, isOtherUser bool) (s privateState, err error) {
	s = privateState{account.Listing.Subscribed, map[namespace.Name]wire.UIDSet{}, map[namespace.Name]transfer.Metadata{}, map[namespace.Name]transfer.Annotations{}}
	for name, pairs := range a.pairs {
		if _, isListed := account.Listing.Mailboxes[name]; isOtherUser && !isListed {
			continue
		}
		if isOtherUser {
			if s.metadata[name], s.annotations[name], err = account.ReadMetadata(name, true); err != nil {
				return s, fmt.Errorf("%s: %w", name, err)
			}
		} else if name.Owner() != "" && len(backend.GranteesIn(a.source.Product(), a.acls[name], name.Owner())) == 0 {
			continue
		}
		seen, isReadable, err := account.ReadSeen(name)
		if err != nil {
			return s, fmt.Errorf("%s: %w", name, err)
		} else if !isReadable {
			continue
		}
		var copied wire.UIDSet
		for uid := range seen.All() {
			if !isOtherUser || pairs[uid] != 0 {
				copied.Add(uid)
			}
		}
		s.seen[name] = copied
	}
	return s, nil
}

// copyUser copies a user's private state or, given a baseline, what has changed since that. It also returns the mailboxes in which it has changed a flag.
func (a *otherUsers) copyUser(ctx context.Context, user string, isKnown bool, baseline *privateState) (state privateState, touched []namespace.Name, err error) {
	from, err := a.openOtherUser(ctx, user, isKnown)
	if from == nil {
		return state, nil, err
	}
	defer from.Disconnect()
	err = from.Within(ctx, func() (err error) { state, err = a.readPrivateState(from, true); return err })
	if err != nil || baseline != nil && state.isSameAs(baseline) {
		return state, nil, err
	}
	to, err := a.openOtherCopy(ctx, user)
	if to == nil {
		return privateState{}, nil, err
	}
	defer to.Disconnect()
	if _, err := to.List(ctx); err != nil {
		return state, nil, err
	}
	w := &stateWriter{a, user, to, state, baseline}
	err = to.Within(ctx, func() (err error) { touched, err = w.writeAll(); return err })
	return state, touched, err
}

// A stateWriter writes one user's private state to the destination.
type stateWriter struct {
	*otherUsers
	user     string
	account  *mailstore.Account
	state    privateState
	baseline *privateState
}

func (w *stateWriter) writeAll() (touched []namespace.Name, err error) {
	present := w.account.Listing
	for _, name := range slices.Concat(namespace.ParentsFirst(w.state.subscribed), namespace.ParentsFirst(present.Subscribed)) {
		expected := w.state.subscribed[name]
		isDue := expected || !w.KeepsDestinationState()
		if w.baseline != nil {
			isDue = expected != w.baseline.subscribed[name]
		}
		if !isDue || expected == present.Subscribed[name] {
			continue
		}
		if ok, err := w.account.SetSubscription(name, expected); err != nil {
			return nil, err
		} else if _, exists := w.state.metadata[name]; !ok && expected && exists {
			w.RecordLoss(move.LossOtherUsers, "%s: %s did not take the subscription of %s", name, w.Backend, w.user)
		}
	}
	for _, name := range namespace.ParentsFirst(w.state.metadata) {
		if _, visible := present.Mailboxes[name]; !visible {
			w.RecordLoss(move.LossShares, "%s: %s can see it on %s, but not on %s; check how that server shares mailboxes", name, w.user, w.source.Backend(), w.Backend)
			continue
		}
		changed, err := w.writeMailbox(name)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		if changed {
			touched = append(touched, name)
		}
	}
	return touched, nil
}

func (w *stateWriter) writeMailbox(name namespace.Name) (changed bool, err error) {
	if w.baseline == nil || !w.state.hasSameMetadata(w.baseline, name) {
		if whole, err := w.account.WriteMetadata(name, w.state.metadata[name], w.state.annotations[name], w.pairs[name]); err != nil {
			return false, err
		} else if !whole {
			w.RecordLoss(move.LossOtherUsers, "%s: %s did not take all the private metadata of %s", name, w.Backend, w.user)
		}
	}
	seen, isReadable := w.state.seen[name]
	if !isReadable {
		return false, nil
	}
	expected := map[uint32]bool{}
	for original, copied := range w.pairs[name] {
		if w.baseline == nil || seen.Has(original) != w.baseline.seen[name].Has(original) {
			expected[copied] = seen.Has(original)
		}
	}
	encoded, _ := w.account.Encode(name) // It has just been listed.
	changed, same, err := w.account.SetSeen(encoded, expected)
	if err == nil && !same {
		w.RecordLoss(move.LossOtherUsers, `%s: %s did not take the \Seen flags of %s`, name, w.Backend, w.user)
	}
	return changed, err
}
