package compat

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A mailboxSnapshot is the state of one mailbox on a Dovecot, to which a
// release's journals and records of moves refer.
type mailboxSnapshot struct {
	Backend, User, Name  string
	UIDValidity, UIDNext int
	HighestModSeq        int
	ACL                  []string // identifiers, each followed by its rights
	UIDs                 []int
	Messages             []lab.Message
}

func getUIDs(t *testing.T, session *lab.Client, mailbox string) (uids []int) {
	session.OK("EXAMINE " + mailbox)
	for _, field := range strings.Fields(session.OK("UID SEARCH ALL").Untagged[0])[2:] {
		uid, err := strconv.Atoi(field)
		rig.NoError(t, err)
		uids = append(uids, uid)
	}
	return uids
}

// snapshotMailboxes returns the mailboxes of each user who has the mailbox Work on a backend.
func (c *cluster) snapshotMailboxes() (snapshots []mailboxSnapshot) {
	for _, backend := range []string{"old", "new"} {
		for _, user := range moveUsers {
			session := c.getServer(backend).Login(c, user)
			if len(session.Names(`LIST "" Work`)) == 0 {
				continue
			}
			for _, name := range []string{"INBOX", "Work"} {
				s := mailboxSnapshot{Backend: backend, User: user, Name: name}
				status := session.OK("STATUS " + name + " (UIDNEXT UIDVALIDITY HIGHESTMODSEQ)").Untagged[0]
				_, err := fmt.Sscanf(status, "* STATUS "+name+" (UIDNEXT %d UIDVALIDITY %d HIGHESTMODSEQ %d)", &s.UIDNext, &s.UIDValidity, &s.HighestModSeq)
				rig.NoError(c.T, err)
				s.ACL = strings.Fields(session.OK("GETACL " + name).Untagged[0])[3:]
				s.UIDs, s.Messages = getUIDs(c.T, session, name), session.Messages(name)
				snapshots = append(snapshots, s)
			}
		}
	}
	return snapshots
}

// restoreMailbox creates a mailbox with the UIDs, messages and ACL of s.
func (c *cluster) restoreMailbox(s mailboxSnapshot) {
	server := c.getServer(s.Backend)
	session := server.Login(c, s.User)
	defer session.Close()
	if s.Name != "INBOX" {
		session.Create(s.Name)
	}
	lab.Run(c, server.Tool("doveadm", "mailbox", "update", "-u", s.User,
		"--uid-validity", strconv.Itoa(s.UIDValidity), "--min-highest-modseq", strconv.Itoa(s.HighestModSeq), s.Name))
	filler := lab.NewMessage("filler")
	filler.Flags = []string{`\Deleted`}
	for uid := 1; uid < s.UIDNext; uid++ {
		if index := slices.Index(s.UIDs, uid); index >= 0 {
			session.Append(s.Name, s.Messages[index])
		} else {
			session.Append(s.Name, filler)
		}
	}
	session.OK("SELECT " + s.Name)
	session.OK("CLOSE")
	for entry := range slices.Chunk(s.ACL, 2) {
		if entry[0] != s.User {
			session.OK("SETACL " + s.Name + " " + strings.Join(entry, " "))
		}
	}
}

// expungeFirst removes the first message of a user's mailbox Work.
func (c *cluster) expungeFirst(server *lab.Server, user string) {
	session := server.Login(c, user)
	session.OK("SELECT Work")
	session.OK(`STORE 1 +FLAGS (\Deleted)`)
	session.OK("CLOSE")
}
