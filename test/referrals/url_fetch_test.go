package referrals

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestURLFetchFollowsTheProxysReferrals(t *testing.T) {
	t.Parallel()
	home, away := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.CyrusClassic)
	user, moved, message := lab.NewUser(t), lab.NewUser(t), lab.NewMessage("referred")
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"home": home.Entry(), "away": away.Entry(`public: "` + away.Addr + `"`)},
		Routes: map[string]string{
			"default": "home", "user/" + user + "/Lists": "{backends: [away], mode: refer}",
			"user/" + moved: "{backends: [away], login_referral: true}",
		},
	}.YAML())
	direct := away.Login(t, user)
	direct.Create("INBOX.Lists", "INBOX.Lists.go")
	direct.Append("INBOX.Lists.go", message)
	away.Login(t, moved).Append("INBOX", message)
	fetch := func(user, path string) lab.Result {
		cmd := lab.Imapproxy(t, "url", "fetch", "--password-file", "-", "imap://"+user+"@"+proxy.Addr+"/"+path)
		cmd.Stdin = strings.NewReader(lab.Password + "\r\n")
		return lab.Try(t, cmd)
	}

	if got := fetch(user, ""); !strings.Contains(got.Stdout, "\tLists/go\n") {
		t.Errorf("listing: got %+v", got)
	}
	for user, mailbox := range map[string]string{user: "Lists/go", moved: "INBOX"} {
		if got := fetch(user, mailbox+"/;UID=1"); got.Stdout != message.Body || !strings.Contains(got.Stderr, away.Addr) || got.Code != 0 {
			t.Errorf("%s: got %+v", mailbox, got)
		}
	}
	if got := lab.Try(t, lab.Imapproxy(t, "url", "fetch", "imap://"+user+"@"+proxy.Addr)); got.Code != 1 || !strings.Contains(got.Stderr, "--password-file") {
		t.Errorf("without a password: got %+v", got)
	}
}
