package check

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func oneBackend(entry string) string {
	return lab.Cluster{Backends: map[string]string{"mail1": entry}, Routes: map[string]string{"default": "mail1"}}.YAML()
}

// printedSettings returns the lines of a server's configuration that check prints below a heading.
func printedSettings(t *testing.T, report, heading string) string {
	t.Helper()
	_, rest, found := strings.Cut(report, heading)
	if !found {
		t.Fatalf("check does not say %q:\n%s", heading, report)
	}
	var settings strings.Builder
	for _, line := range strings.Split(rest, "\n")[1:] {
		if !strings.HasPrefix(line, strings.Repeat(" ", 10)) {
			break
		}
		settings.WriteString(line + "\n")
	}
	return settings.String()
}

func TestCouriersMasterLoginIsRefused(t *testing.T) {
	t.Parallel()
	courier, user := lab.StartCourier(t, lab.CourierOptions{}), lab.NewUser(t)
	courier.Login(t, lab.Master).Create("INBOX.Old")
	relay := lab.StartRelay(t, courier.Addr)
	for _, entry := range []string{relay.Entry("master: cluster"), relay.Entry("master: cluster", "flavor: cyrus")} {
		cluster := lab.Cluster{
			Backends: map[string]string{"home": lab.Shared(t, lab.Dovecot1).Entry(), "old": entry},
			Routes:   map[string]string{"default": "home", "user/" + user + "/Old": "old"},
		}.YAML()
		lab.StartProxy(t, cluster).Login(t, user).Run(`
			C: a SELECT Old
			S: a NO [UNAVAILABLE] ...
		`)
		rig.NewOperator(t, cluster).Expect("check", 1, "...FAIL backend old: master: it ignores whom a master login is for...remove master from the backend's entry...")
	}
	if sent := relay.Traffic(lab.ToServer); strings.Contains(sent, "AUTHENTICATE") || strings.Contains(sent, "SELECT") {
		t.Errorf("Courier was sent\n%s", sent)
	}
}

func TestDisguisedCourierIsFoundOut(t *testing.T) {
	t.Parallel()
	courier, user := lab.StartCourier(t, lab.CourierOptions{Extra: "IMAP_ACL=0"}), lab.NewUser(t)
	courier.Login(t, lab.Master).Create("INBOX.Old")
	front := lab.StartGreetingRewriter(t, courier.Addr, "Courier-IMAP", "Mail server")
	cluster := lab.Cluster{
		Backends: map[string]string{"home": lab.Shared(t, lab.Dovecot1).Entry(), "old": lab.Entry(front, "master: cluster")},
		Routes:   map[string]string{"default": "home", "user/" + user + "/Old": "old"},
	}.YAML()
	proxy := lab.StartProxy(t, cluster)
	proxy.Login(t, user).Run(`
		C: a SELECT Old
		S: a NO [UNAVAILABLE] ...
	`)
	proxy.AwaitLog(t, "ignores whom a master login is for")
	rig.NewOperator(t, cluster).Expect("check", 1, "...FAIL backend old: the master login for "+user+" failed...ignores whom a master login is for...")
}

func TestCheckNamesTheSettingThatGivesAMasterTheUsersRights(t *testing.T) {
	t.Parallel()
	check := func(extra string, code int, want string) string {
		t.Helper()
		s := lab.StartDovecot(t, lab.DovecotOptions{Debian: lab.Debian12, MasterRights: true, Extra: extra})
		return rig.NewOperator(t, oneBackend(s.Entry("master: cluster"))).Expect("check --user bob", code, want)
	}
	report := check("", 1, "...FAIL backend mail1: the master login for bob lacks that user's rights...acl_user = %u...")
	cure := printedSettings(t, report, "in dovecot.conf (2.3):")
	const cured = "...ok backend mail1: the user's own rights in the master login for bob"
	check(cure, 0, cured)

	// A global ACL lets the master in, but shows it what was never shared with the user.
	global := "plugin {\n acl = vfile:" + lab.WriteFile(t, lab.Dir(t), "acl", "* user=proxy lrwstipekxa\n") + "\n}\n"
	check(global, 1, "...FAIL backend mail1: the master login for bob has the rights of proxy...acl_user = %u...")
	check(global+cure, 0, cured)
}

func TestCheckNamesTheSettingThatMakesAMaster(t *testing.T) {
	t.Parallel()
	for kind, setting := range map[lab.Kind]string{lab.Dovecot1: "master = yes", lab.CyrusAlt: "proxyservers: carol"} {
		s, user := lab.Shared(t, kind), lab.NewUser(t)
		rig.NewOperator(t, oneBackend(s.Entry("master: cluster"))).Expect("check --user "+user, 0, "...own rights in the master login for "+user)

		o := rig.NewOperator(t, "")
		lab.WriteFile(t, o.Dir, "carol.secret", lab.Password)
		lab.WriteFile(t, o.Dir, "imapproxy.yaml", "listen: [{address: '127.0.0.1:0'}]\n"+
			"credentials: {plain: {user: carol, password_file: carol.secret}}\n"+oneBackend(s.Entry("master: plain")))
		o.Expect("check --user "+user, 1, "...FAIL backend mail1: the master login for "+user+" failed..."+setting+"...")
		o.Expect("check", 0, "...warn backend mail1: its master login was not tried; give --user...")
	}
}

func TestCheckTriesControlAndFindsAUserThroughIt(t *testing.T) {
	t.Parallel()
	s := lab.StartDovecot(t, lab.DovecotOptions{Control: true, Users: map[string]string{"ann": "x", "zoe": "x"}})
	s.Login(t, "zoe").Create("Sent")
	o := rig.NewOperator(t, oneBackend(s.Entry("master: cluster", s.Control())))
	o.Expect("check", 0, "...ok backend mail1: control as doveadm...master login for zoe")
	lab.WriteFile(t, o.Dir, "master.secret", "wrong")
	o.Expect("check", 1, "...FAIL backend mail1: control: ...doveadm_password...")
}
