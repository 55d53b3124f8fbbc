package namespace

import (
	"fmt"
	"hash/crc32"
	"strings"
	"time"
)

// retentionPrefix starts the name of each mailbox that holds soft-deleted messages.
// No view parses such a name, so no client can list or open the mailbox.
const retentionPrefix = "imapproxy-retained-"

// Retention returns the mailbox for the messages that are soft-deleted from the subtree at root on a day.
func Retention(root Name, day time.Time) Name {
	if root.Owner() != "" {
		root = root.Root()
	}
	return root.Child(retentionPrefix + day.UTC().Format(retentionDay))
}

// Scratch returns the name of a mailbox for a probe, in the tree of name. It is a
// retention mailbox, so no client sees it, and purge deletes one that a crash has left.
func Scratch(name Name, now time.Time, runID string) Name {
	parent, ok := name.Parent()
	if !ok || name.Owner() != "" {
		parent = name.Root()
	}
	return parent.Child(retentionPrefix + now.UTC().Format(retentionDay) + "-" + runID)
}

// IsRetention reports whether n is a retention mailbox.
func (n Name) IsRetention() bool {
	return isRetentionLevel(n.key[strings.LastIndexByte(n.key, Separator[0])+1:]) && !n.IsRoot()
}

func isRetentionLevel(level string) bool {
	return len(level) >= len(retentionPrefix) && strings.EqualFold(level[:len(retentionPrefix)], retentionPrefix)
}

// RetentionPattern is a LIST pattern that matches every retention mailbox.
const RetentionPattern = "*" + retentionPrefix + "*"

const retentionDay = "20060102"

// ParseRetention returns the tree and the day of a retention mailbox that is the viewer's own, or shared. name is in wire form.
func (v *View) ParseRetention(name string) (root Name, day time.Time, ok bool) {
	before, after, _ := strings.Cut(name, retentionPrefix)
	sibling, err := v.Parse(before + "x" + after)
	if err != nil || sibling.IsRoot() || sibling.Owner() != "" && sibling.Root() != v.inbox {
		return root, day, false
	}
	level := sibling.key[strings.LastIndexByte(sibling.key, Separator[0])+1:]
	date, _, _ := strings.Cut(after, "-")
	day, err = time.Parse(retentionDay, date)
	return sibling.Root(), day, err == nil && level == "x"+after
}

// StandbyState returns the mailbox in which a standby stores the checkpoints for the tree of
// name under key, which names the primary. It is a retention mailbox without a day, so purge leaves it.
func StandbyState(name Name, key string) Name {
	return name.Root().Child(fmt.Sprintf("%sstate-%08x", retentionPrefix, crc32.ChecksumIEEE([]byte(key))))
}
