package move

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestSweepsAndReturns(t *testing.T) {
	t.Parallel()
	rig.InParallel(t, lab.SharedConsul(t), map[string]func(*testing.T, *lab.Consul){
		"with no journal, or another address": func(t *testing.T, consul *lab.Consul) {
			m, late := movedWithMail(t, consul)
			expungeMessages(m.new, "INBOX", "1")
			rig.NoError(t, os.RemoveAll(filepath.Join(m.Dir, "state")))
			m.Put("backends/new", lab.StartRelay(t, lab.Shared(t, lab.Dovecot1).Addr).Entry("master: cluster"))
			m.old.Append("INBOX", late)
			m.Expect("audit user/"+m.User, 1, "...to sweep, run: imapproxy move user/"+m.User+" new...")
			m.Move("", 0, "...Late arrivals swept from old: 1...")
			m.new.ExpectMessages("INBOX", late)
			m.Expect("audit user/"+m.User, 0, "...")
		},
		"with no record at all": func(t *testing.T, consul *lab.Consul) {
			m, late := movedWithMail(t, consul)
			rig.NoError(t, os.RemoveAll(filepath.Join(m.Dir, "state")))
			m.Remove("moved/")
			m.old.Append("INBOX", late)
			m.Move("", 1, "...no client can reach the mail in user/"+m.User+" on old (messages: 2)...--journal...")
		},
		"after the mail has moved on": func(t *testing.T, consul *lab.Consul) {
			m, late := movedWithMail(t, consul)
			third, user := lab.Shared(t, lab.Dovecot2), "user/"+m.User
			m.Put("backends/third", third.Entry("master: cluster"))
			m.Expect("move "+user+"/Work third", 0, "Moved ...")
			m.old.Append("Work", late)
			m.Move("", 1, "...Work has mail on old that was not swept, since it has moved on; run: imapproxy move "+user+"/Work third")
			m.Expect("move "+user+"/Work third", 0, "...swept from old: 1...")
			m.Move("", 0, "...swept from old: 0...")
			m.Expect("move "+user+" third", 0, "Moved ...")
			m.old.Append("INBOX", late)
			m.Expect("move "+user+" third", 0, "...swept from old: 1...")
			for _, mailbox := range []string{"INBOX", "Work"} {
				if got := third.Login(t, m.User).Messages(mailbox); len(got) != 2 || !got[1].Equal(late) {
					t.Errorf("%s holds %v", mailbox, got)
				}
			}
			m.Expect("audit "+user, 0, "...")
		},
		"a subscribed folder that has been renamed": func(t *testing.T, consul *lab.Consul) {
			for _, to := range []lab.Kind{lab.Dovecot1, lab.CyrusClassic} {
				server, late := lab.Shared(t, to), lab.NewMessage("late")
				m := newMoving(t, consul, lab.Shared(t, lab.CyrusAlt), server)
				m.old.Create("Work")
				m.old.Append("Work", lab.NewMessage("early"))
				m.old.OK("SUBSCRIBE Work")
				m.Move("", 0, "Moved ...")
				m.new.OK("RENAME " + folderOn(server, "Work") + " " + folderOn(server, "Job"))
				m.Move("", 0, "...swept from old: 0...")
				m.old.Append("Work", late)
				m.Move("", 0, "...swept from old: 1...")
				m.new.ExpectMessages(folderOn(server, "Work"), late)
			}
		},
		"what was deleted stays deleted after a move back": func(t *testing.T, consul *lab.Consul) {
			m, unswept := movedWithMail(t, consul)
			fresh := lab.NewMessage("fresh")
			m.new.OK("UNSUBSCRIBE Work")
			m.new.OK("DELETE Work")
			expungeMessages(m.new, "INBOX", "1")
			m.new.Append("INBOX", fresh)
			m.old.Append("INBOX", unswept)
			m.Expect("move user/"+m.User+" old", 0, "Moved ...Removed from old: 2 messages...")
			expectVisibleMailboxes(t, m.old, "INBOX")
			rig.ExpectMailboxes(t, m.old, "LSUB")
			m.old.ExpectMessages("INBOX", unswept, fresh)
			m.Expect("audit user/"+m.User, 0, "...")
		},
		"a move back from lost storage removes nothing": func(t *testing.T, consul *lab.Consul) {
			m, _ := movedWithMail(t, consul)
			blank := lab.Shared(t, lab.Dovecot3)
			setValidity(m.LiveCluster, blank, "INBOX", "77")
			m.Put("backends/new", blank.Entry("master: cluster"))
			m.Expect("move user/"+m.User+" old", 0, "Moved ...Work: only old had this mailbox, and it is kept...")
			if len(m.old.Messages("INBOX"))+len(m.old.Messages("Work")) != 2 {
				t.Error("the last copy was removed")
			}
		},
	})
}

// movedWithMail moves a user with a message in INBOX and one in Work, and returns another message.
func movedWithMail(t *testing.T, consul *lab.Consul) (moving, lab.Message) {
	m := cyrusToDovecot(t, consul)
	m.old.Create("Work")
	m.old.OK("UNSUBSCRIBE INBOX")
	m.old.OK("SUBSCRIBE Work")
	m.old.Append("INBOX", lab.NewMessage("first"))
	m.old.Append("Work", lab.NewMessage("second"))
	m.Move("", 0, "Moved ...")
	return m, lab.NewMessage("late")
}
