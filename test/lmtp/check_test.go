package lmtp

import (
	"fmt"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestCheckTriesEachAddressOfABackend(t *testing.T) {
	t.Parallel()
	dovecot, cyrus, user := lab.Shared(t, lab.DovecotEndpoints1), lab.Shared(t, lab.CyrusEndpoints), lab.NewUser(t)
	cyrus.Login(t, user)
	cluster := lab.Cluster{Routes: map[string]string{"default": "a"}, Backends: map[string]string{
		"a": dovecot.Entry("master: cluster", dovecot.Fields()), "b": cyrus.Entry("master: cluster", cyrus.Fields()),
	}}
	var want string
	for _, name := range []string{"a", "b"} {
		want += fmt.Sprintf("ok backend %[1]s lmtp: ... ok backend %[1]s pop3: ... master login for %[2]s ok backend %[1]s sieve: ... master login for %[2]s...", name, user)
	}
	rig.NewOperator(t, cluster.YAML()).Expect("check --user "+user, 0, "..."+want)

	mixedUp := lab.Endpoints{LMTP: dovecot.POP3, POP3: dovecot.LMTP, Sieve: lab.FreeAddr(t)}
	cluster.Backends = map[string]string{"a": dovecot.Entry(mixedUp.Fields())}
	rig.NewOperator(t, cluster.YAML()).Expect("check", 1, "...FAIL backend a lmtp: ... other than an SMTP reply "+
		"FAIL backend a pop3: ... other than a POP3 response FAIL backend a sieve: ... connection refused ...")
}

func TestLocateReadsAUserAsARecipient(t *testing.T) {
	t.Parallel()
	dovecot := lab.Shared(t, lab.DovecotEndpoints1)
	p := rig.StartProxyWithAPI(t, lab.Cluster{
		Backends: map[string]string{"home": dovecot.Entry(), "archive": dovecot.Entry(), "other": dovecot.Entry()},
		Routes:   map[string]string{"default": "home", "user/alice/Archive": "archive", "user/bob+x": "other"},
	}.YAML())
	for query, want := range map[string]string{
		"alice%2BArchive": "user/alice/Archive on archive", "alice%2BLists": "user/alice/Lists on home",
		"bob%2Bx": "user/bob+x on other", "carol%2Bx&mailbox=INBOX": "user/carol+x on home",
	} {
		got := rig.GetAPI[struct {
			Name      string `json:"name"`
			DeliverTo string `json:"deliver_to"`
		}](t, p, "locate?user="+query)
		if got.Name+" on "+got.DeliverTo != want {
			t.Errorf("%s is %+v, want %s", query, got, want)
		}
	}
}
