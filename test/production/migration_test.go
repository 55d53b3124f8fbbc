package production

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMigrationAcrossProductionServersEndsInTrueVerdict(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	users := map[string]string{"ann@a.example": lab.Password, "ben@a.example": lab.Password, "eve@b.example": lab.Password}
	dovecot := lab.DovecotOptions{Production: true, Control: true, Endpoints: true, Users: users}
	servers := []*lab.Server{
		lab.StartCyrus(t, lab.CyrusOptions{Production: true, Endpoints: true, Users: users}), lab.StartDovecot(t, dovecot), lab.StartDovecot(t, dovecot),
	}
	consul := lab.SharedConsul(t)
	if lab.IsFullRun() {
		consul, _ = lab.StartConsulCluster(t, lab.ConsulOptions{ACL: true, DefaultTimings: true})
	}
	section := fmt.Sprintf("consul: {address: %q, prefix: %s", consul.Addr, lab.NewUser(t))
	_, prefix, _ := strings.Cut(section, "prefix: ")
	if consul.Token != "" {
		section += ", token_file: " + lab.WriteFile(t, lab.Dir(t), "token", consul.Token)
	}
	section += "}\n"
	for i, server := range servers {
		consul.Put(t, fmt.Sprint(prefix, "/backends/m", i), server.Entry("master: cluster", server.Control(), fmt.Sprintf("sieve: {address: %q}", server.Sieve)))
	}
	consul.Put(t, prefix+"/settings", "{require_registration: true}")
	consul.Put(t, prefix+"/routes/default", "m0")
	operator, p := rig.NewOperator(t, section+"state_dir: state\n"), lab.StartProxy(t, section)

	mailboxes, message := []string{"INBOX", "Sent", "Entw&APw-rfe"}, rig.WithFlags(lab.NewMessage("kept"), `\Flagged`, "$Work")
	expected := map[string]string{}
	for user := range users {
		c := p.Login(t, user)
		c.Create("Sent", "Entw&APw-rfe", "Deleted")
		for _, mailbox := range append(mailboxes, "Deleted") {
			skipUIDs(c, mailbox, 3)
			c.Append(mailbox, message)
			expected[user+mailbox] = getStatus(c, mailbox, "UIDNEXT UIDVALIDITY")
		}
		c.OK("DELETE Deleted")
		rig.ActivateScript(t, servers[0].Sieve, user, `require "fileinto"; fileinto "Sent";`)
	}
	p.Login(t, "ann@a.example").OK("SETACL Sent ben@a.example lrs")

	for i, server := range servers[:2] {
		migrate := fmt.Sprintf("migrate --from m%d --to m%d --accept-loss quota", i, i+1)
		operator.Expect(migrate+" --dry-run", 0, fmt.Sprintf("WOULD MOVE TO USERS MESSAGES SIZE m%d 3 9 ...", i+1))
		operator.Expect(migrate, 0, "...cannot be switched off yet: the route default leads there...")
		operator.Expect(fmt.Sprint("route set default m", i+1), 0, "...")
		operator.Expect(migrate, 0, fmt.Sprintf("...m%d can be switched off...", i))
		operator.Expect(fmt.Sprint("backend delete m", i), 0, "Deleted ...")
		server.Kill()
		for user := range users {
			c := p.Login(t, user)
			for _, mailbox := range mailboxes {
				if got := getStatus(c, mailbox, "UIDNEXT UIDVALIDITY"); got != expected[user+mailbox] {
					t.Errorf("%s has %s, expected %s", user, got, expected[user+mailbox])
				}
			}
			for _, mailbox := range mailboxes {
				c.ExpectMessages(mailbox, message)
			}
		}
		p.Login(t, "ben@a.example").ExpectMessages("Other Users/ann/Sent", message)
	}
	operator.Expect("audit", 0, "...Clients can reach all the mail that was found...")
}
