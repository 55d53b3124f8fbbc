package pop3

import (
	"strconv"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestASubfolderLoginFollowsRoutesAndMounts(t *testing.T) {
	t.Parallel()
	cyrus, dovecot := lab.StartCyrus(t, lab.CyrusOptions{Endpoints: true, Classic: true, Extra: "popsubfolders: yes"}), lab.Shared(t, lab.DovecotEndpoints1)
	local, remote := lab.NewUser(t), lab.NewUser(t)
	for _, entry := range []string{rig.WithEndpoints(cyrus), cyrus.Entry(cyrus.Fields())} {
		cluster := lab.Cluster{
			Backends: map[string]string{"cyrus": entry, "dovecot": rig.WithEndpoints(dovecot)},
			Routes: map[string]string{
				"default": "dovecot", "user/" + local: "cyrus", "user/" + local + "/Away": "dovecot",
				"user/" + remote + "/Spam": "cyrus", "user/" + remote + "/News": "{backends: [cyrus], mount: INBOX.Stored}",
			},
		}
		p := lab.StartProxy(t, cluster.YAML()+rig.AllProtocols+rig.NoLoginDelay)
		for i, c := range [][2]string{{local, "Spam"}, {local, "Spam/Old"}, {remote, "Spam"}, {remote, "Spam/Old"}, {remote, "News"}} {
			cyrus.Login(t, c[0]).OK("SELECT INBOX")
			client := p.Login(t, c[0])
			if client.Do("CREATE "+c[1]).Status == "OK" {
				for range i + 1 {
					client.Append(c[1], lab.NewMessage("filed"))
				}
			}
			login(t, p.AddrOf("pop3"), c[0]+"+"+c[1]).Run("C: STAT\nS: +OK " + strconv.Itoa(i+1) + " ...\nC: QUIT\nS: +OK...")
		}
		lab.Dial(t, p.AddrOf("pop3")).Run("C: USER " + remote + "+Spam\nS: +OK\nC: PASS wrong\nS: -ERR [AUTH] ...")
		lab.Dial(t, p.AddrOf("pop3")).Run("C: USER " + local + "+Away\nS: +OK\nC: PASS pass\nS: -ERR [SYS/TEMP] ...")
	}
}
