package staging

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	// relocatedKeyword marks a staged message of which a copy is confirmed.
	relocatedKeyword = "$ImapproxyRelocated"
	// copyKeywordPrefix and a digit make the keyword that says whose copy that is. Concurrent copies have
	// neighbouring UIDs, so the digit is the copy's UID modulo copyKeywordCount. A Maildir has room for 26 keywords.
	copyKeywordPrefix, copyKeywordCount = "$ImapproxyCopy", 8
	// markLease is how long after a mark only a proxy that keeps its copy may expunge the message.
	markLease = 5 * time.Second
	// markPollInterval is how often other proxies check meanwhile whether it has done so.
	markPollInterval = 20 * time.Millisecond
)

// errExpunged is the errConflict of a message that another session has expunged.
var errExpunged = fmt.Errorf("%w: it was expunged", errConflict)

// markRelocated marks m, and decides which proxy keeps its copy. It returns errConflict if this proxy does not.
//
// A conditional STORE (RFC 7162 3.1.3) is not enough: Dovecot may accept two simultaneous ones, and accepts one on an
// expunged message. So each proxy then reads the marks. One that sees only its own keeps its copy and expunges. One that
// sees a lower mark yields. One that sees a higher mark yields only to an expunge within its lease. A proxy that
// stalls for longer than the lease can cause a duplicate, but no loss.
func (r *relocation) markRelocated(m stagedMessage, copyUID uint32) error {
	leaseEnd, own := time.Now().Add(markLease), copyKeywordPrefix+strconv.Itoa(int(copyUID%copyKeywordCount))
	command := "UID STORE " + m.uids.String()
	if m.modSeq != "" {
		command += " (UNCHANGEDSINCE " + m.modSeq + ")"
	}
	stored, err := r.source.Do(fmt.Appendf(nil, "%s +FLAGS.SILENT (%s %s)", command, relocatedKeyword, own))
	if err != nil {
		return err
	}
	yields := stored.Code == "MODIFIED"
	if !yields && !stored.OK() {
		return stored
	}
	m, err = r.refreshMessage(m)
	others := slices.DeleteFunc(m.flags, func(flag string) bool { return flag == own || !strings.HasPrefix(flag, copyKeywordPrefix) })
	if yields = yields || len(others) > 0 && slices.Min(others) < own; err == nil && !yields && len(others) > 0 {
		m, err = r.waitForExpunge(m, leaseEnd)
	}
	switch {
	case err == nil && !m.exists && (yields || time.Now().Before(leaseEnd)):
		return errExpunged
	case yields:
		return errConflict
	}
	return err
}

// refreshMessage fetches m again. Without the NOOP, an expunged message would stay in the session's view.
func (r *relocation) refreshMessage(m stagedMessage) (stagedMessage, error) {
	if err := r.source.Must([]byte("NOOP")); err != nil {
		return m, err
	}
	return r.fetchMessage(m.uids[0].First)
}

// waitForExpunge returns the state of m once it is expunged, or at deadline.
func (r *relocation) waitForExpunge(m stagedMessage, deadline time.Time) (_ stagedMessage, err error) {
	for err == nil && m.exists && time.Now().Before(deadline) {
		time.Sleep(markPollInterval)
		m, err = r.refreshMessage(m)
	}
	return m, err
}
