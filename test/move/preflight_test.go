package move

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestAMoveChecksBeforeItCopies(t *testing.T) {
	t.Parallel()
	rig.InParallel(t, lab.SharedConsul(t), map[string]func(*testing.T, *lab.Consul){
		"a user who is not on the source": func(t *testing.T, consul *lab.Consul) {
			dovecot, cyrus := lab.StartDovecot(t, lab.DovecotOptions{Control: true, OnlyUsers: true}), lab.Shared(t, lab.CyrusClassic)
			c := rig.NewLiveCluster(t, consul, map[string]string{"new": lab.Shared(t, lab.CyrusAlt).Addr})
			for _, entry := range []string{
				dovecot.Entry("master: cluster"), dovecot.Entry("master: cluster", dovecot.Control()),
				cyrus.Entry("master: cluster"), cyrus.Entry("master: cluster", cyrus.Control()),
			} {
				c.Put("backends/old", entry)
				c.Move("", 1, "...no such user on old...")
				c.Move("", 1, "...no such user on old...", "--dry-run")
			}
			c.ExpectRoute("old")
			rig.ExpectNames(t, cyrus.Login(t, lab.Admin), `LIST "" user.`+c.User)
		},
		"a user who has no account on the destination": func(t *testing.T, consul *lab.Consul) {
			m := cyrusToDovecot(t, consul)
			m.old.Append("INBOX", lab.NewMessage("kept"))
			for _, s := range []*lab.Server{lab.StartDovecot(t, lab.DovecotOptions{Control: true, OnlyUsers: true}), lab.StartCyrus(t, lab.CyrusOptions{NoAutocreate: true})} {
				m.Put("backends/new", s.Entry("master: cluster"))
				m.Move("", 1, "..."+m.User+" has no account on new...")
			}
			m.Put("backends/new", lab.Shared(t, lab.CyrusClassic).Entry("master: cluster"))
			m.Move("", 0, "Would move ...without one the user is locked out...", "--dry-run")
			m.ExpectRoute("old")
		},
		"mail that does not fit": func(t *testing.T, consul *lab.Consul) {
			m := newMoving(t, consul, lab.Shared(t, lab.CyrusAlt), lab.StartDovecot(t, lab.DovecotOptions{Quota: "200K"}))
			m.old.Append("INBOX", rig.NewEdgeCaseMessage("fits"))
			m.Move("", 0, "Would move user/"+m.User+" from old to new (mailboxes: 1, messages: 1, 0.2 MB)...old has no limit, and new has (STORAGE 200)...", "--dry-run")
			m.old.Append("INBOX", rig.NewEdgeCaseMessage("too much"))
			m.Move("", 1, "...does not fit the quota on new: it needs 3... KiB, and 200 are free...")
			m.new.ExpectMessages("INBOX")
		},
		"a folder that stays": func(t *testing.T, consul *lab.Consul) {
			m := cyrusToDovecot(t, consul)
			m.old.Create("Stays")
			m.Put("routes/user/"+m.User+"/Stays", "old")
			m.Move("", 0, "Moved ...user/"+m.User+"/Stays has a route of its own, and stays on old...Holding...")
		},
		"shared storage, with another copier": func(t *testing.T, consul *lab.Consul) {
			server := lab.Shared(t, lab.Dovecot1)
			c := rig.NewLiveCluster(t, consul, map[string]string{"old": server.Addr, "new": lab.StartRelay(t, server.Addr).Addr})
			owner := server.Login(t, c.User)
			owner.Append("INBOX", lab.NewMessage("the only one"))
			c.Move("", 1, "...old and new serve the same storage...", "--with", "exit 3")
			rig.ExpectMailboxes(t, owner, "LIST", "INBOX")
		},
	})
}
