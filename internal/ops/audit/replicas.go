package audit

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing"
)

// StandIn returns the other backend that clients are given for a mailbox, on the
// table's word that it has the same mail. It returns nil if there is none.
func (s Storage) StandIn(table *routing.Table, p *Place) *routing.Backend {
	if !s.Reaches(table, p) {
		return nil
	}
	route, name := p.Route(table), p.names.FromBackend(table, p.Name)
	if pair := route.Pair; isSecondCopy(route, p.backend) && (pair.GetRole(name) != routing.RolePrimary || pair.Sync.States[routing.BucketOf(name)] == routing.InSync) {
		return nil // The replicator compares these.
	}
	if b := route.Candidates(name)[0]; b.Address != p.backend.Address && b.Address != "" {
		return b
	}
	return nil
}

// DropMirrored looks at the stand-ins of the picked mailboxes, and drops each
// mailbox whose mail its stand-in does have. One that cannot be looked at is a failure.
func (in *Inspector) DropMirrored(ctx context.Context, cfg *config.Config, table *routing.Table) {
	doubtful := map[*routing.Backend]map[namespace.Name]Mailbox{}
	in.Picked = slices.DeleteFunc(in.Picked, func(m Mailbox) bool {
		if m.StandIn != nil && m.Messages > 0 {
			if doubtful[m.StandIn] == nil {
				doubtful[m.StandIn] = map[namespace.Name]Mailbox{}
			}
			doubtful[m.StandIn][m.Name] = m
		}
		return m.StandIn != nil
	})
	for b, mailboxes := range doubtful {
		there := &Inspector{Site: master.NewSite(cfg, in.Settings, b), Settings: in.Settings, Parallel: in.Parallel, Pick: func(p *Place) bool {
			return mailboxes[p.Name].Messages > 0
		}}
		logins := map[string]bool{}
		for _, m := range mailboxes {
			logins[m.seenBy] = true
		}
		bySharedLook := logins[""]
		delete(logins, "")
		if there.Users(ctx, slices.Sorted(maps.Keys(logins))); bySharedLook {
			if err := there.Shared(ctx); err != nil {
				there.fail(err)
			}
		}
		there.Site.Close()
		if len(there.Failures) > 0 {
			in.fail(fmt.Errorf("cannot tell whether %s has the same mail: %w", b.Name, there.Failures[0]))
			continue
		}
		for _, m := range there.Picked {
			if route := table.Lookup(m.Name).Route; mirrors(m, mailboxes[m.Name], route != nil && !route.Replicated) {
				delete(mailboxes, m.Name)
			}
		}
		in.Picked = slices.AppendSeq(in.Picked, maps.Values(mailboxes))
	}
}

// mirrors reports whether a mailbox that was looked at later has all of another's mail. A
// read-only replica may have been copied by a tool that keeps no UIDs, so there the counts decide.
func mirrors(later, earlier Mailbox, readOnlyReplica bool) bool {
	return later.UIDValidity == earlier.UIDValidity && later.UIDNext >= earlier.UIDNext || readOnlyReplica && later.Messages >= earlier.Messages
}
