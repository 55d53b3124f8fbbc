package names

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestInternationalizedUsersReachTheirAccounts(t *testing.T) {
	t.Parallel()
	home := lab.StartDovecot(t, lab.DovecotOptions{Extra: "auth_username_chars ="})
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"home": home.Entry(), "other": lab.StartFake(t, lab.Script{}).Entry()},
		Routes: map[string]string{
			"default": "other", "user/özlem": "home", "user/Ülker": "home", "domain/example.org": "home",
			"domain/bücher.example": "home", "domain/xn--caf-dma.example": "home",
		},
	}.YAML()+"limits: {failed_login_delay: 0s}")
	for account, logins := range map[string][]string{
		"Özlem":                       {"Özlem", "ÖZLEM"},
		"ülker":                       {"ülker", "Ülker"},
		"Иван@example.org":            {"Иван@Example.org"},
		"alice@xn--bcher-kva.example": {"alice@xn--bcher-kva.example", "alice@bücher.example"},
		"bob@café.example":            {"bob@café.example", "bob@xn--caf-dma.example"},
	} {
		home.AddUser(t, account, lab.Password)
		message := lab.NewMessage("international")
		home.Login(t, account).Append("INBOX", message)
		for _, login := range logins {
			c := lab.Dial(t, proxy.Addr)
			c.OK("AUTHENTICATE PLAIN " + lab.Plain("", login, lab.Password))
			c.ExpectMessages("INBOX", message)
		}
	}
	lab.Dial(t, proxy.Addr).Run("C: a AUTHENTICATE PLAIN " + lab.Plain("", "Özlem", "wrong") + "\nS: a NO [AUTHENTICATIONFAILED] ...")
}
