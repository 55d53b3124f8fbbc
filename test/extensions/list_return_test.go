package extensions

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestSpecialUseOfEachBackendIsListed(t *testing.T) {
	t.Parallel()
	home := lab.StartDovecot(t, lab.DovecotOptions{Extra: "namespace inbox {\nmailbox Sent {\nspecial_use = \\Sent\nauto = create\n}\n}"})
	pair := rig.BackendPair{Home: home, Remote: lab.Shared(t, lab.CyrusClassic)}
	user := lab.NewUser(t)
	pair.Remote.Login(t, user).OK(`CREATE INBOX.Archive (USE (\Archive))`)
	lab.StartProxy(t, pair.Cluster(user).YAML()).Login(t, user).Run(`
		C: a LIST (SPECIAL-USE) "" *
		U: * LIST (...\Sent...) "/" Sent
		U: * LIST (...\Archive...) "/" Archive
		S: a OK ...
		C: b LIST "" Archive RETURN (SPECIAL-USE)
		S: * LIST (...\Archive...) "/" Archive
		S: b OK ...`)
}

func TestListStatusCoversEachSelectableMailbox(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		_, c := pair.Start(t)
		c.Create("Sent")
		c.Append(rig.RemoteMailbox, lab.NewMessage("one"))
		reply := c.OK(`LIST "" * RETURN (STATUS (MESSAGES))`).String()
		for name, count := range map[string]string{"INBOX": "0", "Sent": "0", "Archive": "0", rig.RemoteMailbox: "1"} {
			if !strings.Contains(reply, `"/" `+name+"\n* STATUS "+name+" (MESSAGES "+count+")") {
				t.Errorf("%s lacks its status:\n%s", name, reply)
			}
		}
		for _, row := range c.List(`LIST "" (Archive* INBOX Sent) RETURN (STATUS (MESSAGES))`) {
			if row.Has(`\Noselect`) || row.Has(`\NonExistent`) {
				t.Errorf("%v", row)
			}
		}
	})
}
