package names

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A sharing is an owner who has let a reader see INBOX and Team on one server.
type sharing struct {
	server        *lab.Server
	owner, reader string
	message       lab.Message
}

func share(t *testing.T, server *lab.Server, owner, reader string) sharing {
	t.Helper()
	s := sharing{server, owner, reader, lab.NewMessage("shared")}
	for _, user := range []string{owner, reader} {
		server.AddUser(t, user, lab.Password)
	}
	c := lab.Dial(t, server.Addr)
	c.Login(owner, lab.Password)
	c.Create(server.Personal + "Team")
	for _, mailbox := range []string{"INBOX", server.Personal + "Team"} {
		c.Append(mailbox, s.message)
		c.OK("SETACL " + mailbox + " " + lab.Quote(reader) + " lr")
	}
	return s
}

// expectSeen has the reader open both mailboxes through a proxy that has listed nothing yet.
func (s sharing) expectSeen(t *testing.T, inbox string) {
	t.Helper()
	cluster := rig.NewSingleBackendCluster(s.server)
	cluster.Settings = "{allow_cross_domain_shares: true}"
	c := lab.StartProxy(t, cluster.YAML()).Login(t, s.reader)
	c.ExpectMessages(inbox+"/Team", s.message)
	c.ExpectMessages(inbox, s.message)
	rig.ExpectNames(t, c, `LIST "" "Other Users/*"`, inbox, inbox+"/Team")
}

func TestAnOwnerWhoseNameHasCapitals(t *testing.T) {
	t.Parallel()
	server := lab.StartDovecot(t, lab.DovecotOptions{Extra: "auth_username_format = %u", Extra24: "auth_username_format = %{user}"})
	share(t, server, "McCoy", "kirk").expectSeen(t, "Other Users/mccoy")
}

func TestAShareAcrossDomains(t *testing.T) {
	t.Parallel()
	server := lab.StartDovecot(t, lab.DovecotOptions{})
	share(t, server, "alice@a.example", "bob@b.example").expectSeen(t, "Other Users/alice@a.example")
	share(t, server, "carol@a.example", "dave@a.example").expectSeen(t, "Other Users/carol")
}

func TestAnExplicitInboxIsLearnt(t *testing.T) {
	t.Parallel()
	server := lab.StartDovecot(t, lab.DovecotOptions{Extra: "mail_shared_explicit_inbox = yes"})
	share(t, server, "owen", "rita").expectSeen(t, "Other Users/owen")
	operator := rig.NewOperator(t, lab.Cluster{Backends: map[string]string{"mail": server.Entry("master: cluster")}, Routes: map[string]string{"default": "mail"}}.YAML())
	operator.Expect("check --user rita", 0, "...another user's inbox is user/name/INBOX there, as learnt from what rita is shown...")
}

func TestAPrefixWithoutTheDomainIsLearnt(t *testing.T) {
	t.Parallel()
	server := lab.StartDovecot(t, lab.DovecotOptions{Debian: lab.Debian12, Extra: "namespace others {\n prefix = user/%%n/\n}"})
	share(t, server, "owen@a.example", "rita@a.example").expectSeen(t, "Other Users/owen")
}

func TestVirtualFolders(t *testing.T) {
	t.Parallel()
	definitions := lab.Dir(t)
	rig.NoError(t, os.Mkdir(filepath.Join(definitions, "Flagged"), 0o755))
	rig.NoError(t, os.WriteFile(filepath.Join(definitions, "Flagged", "dovecot-virtual"), []byte("*\n  flagged\n"), 0o644))
	const space = "namespace virtual {\n prefix = Virtual/\n separator = /\n subscriptions = no\n"
	server := lab.StartDovecot(t, lab.DovecotOptions{
		Extra:   "protocol imap {\n mail_plugins = acl imap_acl virtual\n}\n" + space + " location = virtual:" + definitions + ":INDEX=~/virtual\n}\n",
		Extra24: "mail_plugins {\n virtual = yes\n}\n" + space + " mail_driver = virtual\n mail_path = " + definitions + "\n mail_index_path = ~/virtual\n}\n",
	})
	c, flagged := lab.StartProxy(t, rig.NewSingleBackendCluster(server).YAML()).Login(t, lab.NewUser(t)), rig.WithFlags(lab.NewMessage("flagged"), `\Flagged`)
	c.Append("INBOX", lab.NewMessage("plain"), flagged)
	if names := c.Names(`LIST "" *`); !slices.Contains(names, "Virtual/Flagged") {
		t.Errorf("listed are %v", names)
	}
	c.ExpectMessages("Virtual/Flagged", flagged)
}

func TestCourierLooksAsItDoesWithoutTheProxy(t *testing.T) {
	t.Parallel()
	server := lab.StartCourier(t, lab.CourierOptions{})
	server.AllowSharing(t, "owen")
	server.AddUser(t, "owen", lab.Password)
	server.AddUser(t, "rita", lab.Password)
	owner, direct, message := lab.Dial(t, server.Addr), lab.Dial(t, server.Addr), lab.NewMessage("shared")
	owner.Login("owen", lab.Password)
	owner.Create("INBOX.Team")
	owner.Append("INBOX.Team", message)
	owner.OK("SETACL INBOX.Team rita lr")
	direct.Login("rita", lab.Password)
	direct.Create("INBOX.Lists.Go")
	direct.OK("SUBSCRIBE INBOX.Lists.Go")

	cluster, spaces := rig.NewSingleBackendCluster(server), direct.OK("NAMESPACE").Untagged[0]
	cluster.Settings = "{appear_as: {namespace: '" + strings.TrimPrefix(spaces, "* NAMESPACE ") + "'}}"
	c := lab.StartProxy(t, cluster.YAML()).Login(t, "rita")
	if got := c.OK("NAMESPACE").Untagged[0]; got != spaces {
		t.Errorf("got %s, want %s", got, spaces)
	}
	rig.ExpectNames(t, c, `LSUB "" *`, "INBOX.Lists.Go")
	for _, command := range []string{`LIST "" "#shared.%"`, `LIST "" "#shared.owen.%"`} {
		rig.ExpectNames(t, c, command, direct.Names(command)...)
	}
	c.ExpectMessages("#shared.owen.Team", message)
}

func TestMailboxIDsAreWellFormedBesideOtherItems(t *testing.T) {
	t.Parallel()
	c := lab.StartProxy(t, rig.NewSingleBackendCluster(lab.Shared(t, lab.CyrusAlt)).YAML()).Login(t, lab.NewUser(t))
	c.Run(`
		C: a CREATE Box
		S: a OK [MAILBOXID (${?id})] ...
		C: b STATUS Box (MESSAGES MAILBOXID UNSEEN)
		S: * STATUS Box (...MAILBOXID (${id})...)
		S: b OK ...
		C: c LIST "" Box RETURN (STATUS (MAILBOXID MESSAGES))
		S: * LIST ...
		S: * STATUS Box (...MAILBOXID (${id})...)
		S: c OK ...`)
}
