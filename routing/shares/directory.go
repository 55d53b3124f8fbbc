// Package shares keeps track of the backends on which somebody has shared a
// mailbox with a user, so that a LIST asks no others.
//
// It has two sources. A search logs in to a backend as the user and looks. The
// [Directory] in Consul names the grantees on each backend. A search's finding is
// trusted for the limit share_recheck, and an audited record until the next audit.
//
// The package decides only where to look. What a user may see is always the
// backend's decision. It does no I/O.
package shares

import (
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// Everyone is the grantee that stands for a group, and for all users.
const Everyone = "anyone"

// MaxGrants bounds the grantees that are added for one backend between two
// audits. Any further one counts as [Everyone].
const MaxGrants = 10_000

// A Directory has a record for each backend, by its name.
type Directory map[string]*Record

// A Record names those who may have been granted a right on one backend.
type Record struct {
	// Built is when an audit began that read every ACL there. While it is zero,
	// the record says nothing of a user whom it does not name.
	Built time.Time
	// Grantees has a number for each, which changes with each new grant. It is
	// zero for one that only the audit has found.
	Grantees map[string]uint64
}

// GranteeOfUser returns the grantee for a normalised login name. It omits
// the domain, which an ACL may or may not state.
func GranteeOfUser(user string) string {
	local, _ := namespace.SplitUser(user)
	return local
}
