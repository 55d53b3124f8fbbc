package lmtp

import (
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/proxy/internal/staging"
)

const (
	// maxStagingSessions limits the recipients of one message whose IMAP connections are open at a time.
	maxStagingSessions = 8
	// stagingTimeout is the time after which the preparation of no further recipient begins.
	stagingTimeout = 30 * time.Second
)

func (s *session) getRoutes(r *recipient) staging.Routes {
	return staging.Routes{Table: s.Account.Table(), User: r.user, Home: s.Account.Table().Backend(r.target.backend.Name)}
}

// checkDetail refuses an address that names a remote mailbox, if the message could not be relocated to it.
func (s *session) checkDetail(r *recipient) reply {
	routes := s.getRoutes(r)
	if err := routes.CheckMasters(r.to.Mailbox); routes.IsRemote(r.to.Mailbox) && err != nil && !err.IsPermanent() {
		return s.deferStaging(r, err)
	}
	return ""
}

func (s *session) deferStaging(r *recipient, err error) reply {
	s.Log(zap.WarnLevel, "deferred mail that could not be relocated", zap.String("user", r.user.Name()), zap.Error(err))
	if _, noMaster := errors.AsType[*staging.NoMasterError](err); noMaster {
		return replyOutOfReach
	}
	return replyUnavailable
}

// prepareStaging prepares the home of each recipient with a mailbox elsewhere, and defers those for whom that fails.
func (s *session) prepareStaging() {
	for deadline := time.Now().Add(stagingTimeout); ; s.offerAgain() {
		var group errgroup.Group
		group.SetLimit(maxStagingSessions)
		pending := s.pending()
		for _, r := range pending {
			if r.user == nil || r.staging != nil && r.staging.Home.Name == r.target.backend.Name {
				continue
			}
			r.closeStaging()
			if r.outcome = s.checkDetail(r); r.outcome != "" {
				continue
			}
			if r.staging = s.service.staging.NewDelivery(s.Account.Env(), s.getRoutes(r)); r.staging == nil {
				continue
			}
			group.Go(func() error {
				if time.Now().After(deadline) {
					r.outcome = replyTooMany
				} else if err := r.staging.Prepare(r.to.Mailbox); err != nil {
					r.outcome = s.deferStaging(r, err)
				}
				if len(pending) > maxStagingSessions {
					r.closeStaging()
				}
				return nil
			})
		}
		_ = group.Wait() // Each failure is a recipient's outcome.
		if !slices.ContainsFunc(pending, func(r *recipient) bool { return r.outcome != "" }) {
			return
		}
	}
}

// relocate runs whatever the outcome is, since a script may have filed the message before it failed.
func (s *session) relocate(r *recipient) {
	if r.staging != nil {
		_ = s.Client.Flush() // Earlier recipients need not wait for this one.
		r.staging.Relocate(s.Account.Mailboxes.Claim)
		r.closeStaging()
	}
}

func (r *recipient) closeStaging() {
	if r.staging != nil {
		r.staging.Close()
	}
}
