package shares

import "context"

// OutboxRecord is the record of the directory whose grantees have a Sieve script that files into
// a mailbox of another tree on another backend. No backend's name starts with a dot.
const OutboxRecord = ".outbox"

// RecordOutboxUser adds a normalised login name to [OutboxRecord], as [Tracker.Grant] does.
func (t *Tracker) RecordOutboxUser(ctx context.Context, user string) error {
	t.mu.Lock()
	isPublished := t.backend(OutboxRecord).grants[GranteeOfUser(user)].number != 0
	t.mu.Unlock()
	if isPublished {
		return nil
	}
	return t.Grant(ctx, []string{OutboxRecord}, []string{GranteeOfUser(user)})
}

// UsesOutbox reports whether [OutboxRecord] has a normalised login name.
func (t *Tracker) UsesOutbox(user string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.backend(OutboxRecord).hasGrant(user)
}

// KnowsShareElsewhere reports whether a grant or a search shows that something is shared
// with the user on another backend than home. login and user are as in a [Question].
func (t *Tracker) KnowsShareElsewhere(login, user, home string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for name, b := range t.backends {
		if v, _ := t.getVerdict(key{login, name}); name != home && (b.hasGrant(user) || v.found != 0) {
			return true
		}
	}
	return false
}

func (b *backend) hasGrant(user string) bool {
	_, named := b.grants[GranteeOfUser(user)]
	_, open := b.grants[Everyone]
	return named || open
}
