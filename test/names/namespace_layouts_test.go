package names

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// The examples of RFC 2342 section 5, each the layout of one user of one proxy.
func TestLayoutsOfRFC2342(t *testing.T) {
	t.Parallel()
	examples := []struct{ name, layout, transcript string }{
		{"5.1", `{disable: [other_users, shared]}`, `
			S: * NAMESPACE (("" "/")) NIL NIL
			S: a OK ...
			C: b LIST "" *
			S: * LIST (\HasNoChildren) "/" INBOX
			S: b OK ...
			C: c EXAMINE "Other Users/${mark}/foo"
			S: c NO [NONEXISTENT] ...`},
		{"5.3", `{disable: [other_users], shared: Public Folders}`, `
			S: * NAMESPACE (("" "/")) NIL (("Public Folders/" "/"))
			S: a OK ...`},
		{"5.4", `{spaces: [{class: personal, prefix: ""}, {class: other_users, prefix: "~"}, {class: shared, prefix: "#shared/"},
			{class: shared, prefix: "#public/", root: shared/public}, {class: shared, prefix: "#ftp/", root: shared/ftp},
			{class: shared, prefix: "#news.", delimiter: ".", root: shared/MARK}]}`, `
			S: * NAMESPACE (("" "/")) (("~" "/")) (("#shared/" "/")("#public/" "/")("#ftp/" "/")("#news." "."))
			S: a OK ...
			C: b LIST "" #news.*
			S: * LIST (\HasChildren) "." #news.comp
			S: * LIST (\HasNoChildren) "." #news.comp.mail
			S: b OK ...
			C: c STATUS #news.comp.mail (MESSAGES)
			S: * STATUS #news.comp.mail (MESSAGES 0)
			S: c OK ...
			C: d LIST "" #shared/${mark}*
			S: d OK ...
			C: e LIST #news.comp ""
			S: * LIST (\Noselect) "." #news.
			S: e OK ...`},
		{"5.5", `{style: classic, delimiter: ".", disable: [other_users, shared]}`, `
			S: * NAMESPACE (("INBOX." ".")) NIL NIL
			S: a OK ...
			C: b CREATE "INBOX.Sent Mail"
			S: b OK ...
			C: c CREATE "Sent Mail"
			S: c NO [CANNOT] ...`},
		{"5.6", `{spaces: [{class: personal, prefix: ""}, {class: personal, prefix: "#mh/", root: "~/mh", extensions: {X-PARAM: [FLAG1, FLAG2]}}]}`, `
			S: * NAMESPACE (("" "/")("#mh/" "/" "X-PARAM" ("FLAG1" "FLAG2"))) NIL NIL
			S: a OK ...
			C: b CREATE "Sent Mail"
			S: b OK ...
			C: c CREATE "Deleted Items"
			S: c OK ...
			C: d CREATE "#mh/Deleted Items"
			S: d OK ...
			C: e LIST "" *Items
			S: * LIST (\HasNoChildren) "/" "#mh/Deleted Items"
			S: * LIST (\HasNoChildren) "/" "Deleted Items"
			S: e OK ...`},
		{"5.7", `{disable: [shared]}`, `
			S: * NAMESPACE (("" "/")) (("Other Users/" "/")) NIL
			S: a OK ...
			C: b LIST "" "Other Users/%"
			S: * LIST (\HasChildren) "/" "Other Users/${mark}"
			S: * LIST (\HasChildren) "/" "Other Users/${karen}"
			S: b OK ...`},
		{"5.8", `{other_users: "#Users", disable: [shared], hide_users: true, explicit_inbox: true}`, `
			S: * NAMESPACE (("" "/")) (("#Users/" "/")) NIL
			S: a OK ...
			C: b LIST "" "#Users/%"
			S: b NO ...
			C: c LIST "" "#Users/${mark}/%"
			U: * LIST (\HasNoChildren) "/" #Users/${mark}/INBOX
			U: * LIST (\HasNoChildren) "/" #Users/${mark}/foo
			S: c OK ...
			C: d LIST "" *
			S: * LIST (\HasNoChildren) "/" INBOX
			S: d OK ...`},
		{"5.9", `{explicit_inbox: true, spaces: [{class: personal, prefix: ""}, {class: other_users, prefix: "~"}]}`, `
			S: * NAMESPACE (("" "/")) (("~" "/")) NIL
			S: a OK ...
			C: b LIST "" "~${mark}/%"
			U: * LIST (\HasNoChildren) "/" ~${mark}/INBOX
			U: * LIST (\HasNoChildren) "/" ~${mark}/foo
			S: b OK ...
			C: c STATUS ~${karen}/INBOX (MESSAGES)
			S: * STATUS ~${karen}/INBOX (MESSAGES 0)
			S: c OK ...`},
		{"not ASCII", `{other_users: Kollegen, shared: Öffentlich}`, `
			S: * NAMESPACE (("" "/")) (("Kollegen/" "/")) (("&ANY-ffentlich/" "/"))
			S: a OK ...
			C: b LIST &ANY-ffentlich/ ${mark}/%
			S: * LIST (\HasChildren) "/" &ANY-ffentlich/${mark}/comp
			S: b OK ...`},
	}
	m := newMixedCluster(t, "")
	mark, karen := m.userOn(t, lab.DovecotInbox), m.userOn(t, lab.CyrusAlt)
	m.userOn(t, lab.CyrusClassic) // grants nothing
	m.Routes["shared/"+mark] = string(lab.CyrusAlt)
	for _, name := range []string{"/comp", "/comp/mail"} {
		m.servers[lab.CyrusAlt].CreateShared(t, mark+name)
	}
	var users, layouts []string
	for i, example := range examples {
		users = append(users, m.userOn(t, lab.Flavors()[i%4]))
		layouts = append(layouts, "user/"+users[i]+": "+strings.NewReplacer("MARK", mark, "\n", " ", "\t", "").Replace(example.layout))
	}
	m.Settings = "{namespaces_for: {" + strings.Join(layouts, ", ") + "}}"
	proxy := lab.StartProxy(t, m.YAML())
	for _, name := range []string{mark, karen} {
		owner := proxy.Login(t, name)
		owner.Create("foo", "private")
		for _, user := range users {
			owner.OK("SETACL INBOX " + user + " lr")
			owner.OK("SETACL foo " + user + " lr")
		}
	}
	for i, example := range examples {
		t.Run(example.name, func(t *testing.T) {
			t.Parallel()
			c := proxy.Login(t, users[i])
			c.Set("mark", mark)
			c.Set("karen", karen)
			c.Run("C: a NAMESPACE" + example.transcript)
		})
	}
}

// RFC 2342 example 5.2.
func TestAnonymousSeesOnlySharedMailboxes(t *testing.T) {
	t.Parallel()
	server := lab.StartDovecot(t, lab.DovecotOptions{Anonymous: true})
	server.Login(t, "alice").OK("SETACL " + server.CreateShared(t, "announce") + " anyone lr")
	server.Login(t, "alice").OK("SETACL INBOX anyone lr")
	cluster := lab.Cluster{Backends: map[string]string{"public": server.Entry()}, Routes: map[string]string{"default": "public"}}
	lab.Dial(t, lab.StartProxy(t, cluster.YAML()+"limits: {failed_login_delay: 0s}").Addr).Run(`
		C: a LOGIN anonymous guest@example.org
		S: a NO [AUTHENTICATIONFAILED] ...`)

	cluster.Settings = `{login: {anonymous: true}, namespaces_for: {user/anonymous: {spaces: [{class: shared, prefix: "", delimiter: "."}]}}}`
	lab.Dial(t, lab.StartProxy(t, cluster.YAML()).Addr).Run(`
		C: a LOGIN anonymous guest@example.org
		S: a OK ...
		C: b NAMESPACE
		S: * NAMESPACE NIL NIL (("" "."))
		S: b OK ...
		C: c LIST "" *
		S: * LIST (\HasNoChildren) "." announce
		S: c OK ...
		C: d EXAMINE INBOX
		S: d NO ...
		C: e EXAMINE user.alice
		S: e NO ...
		C: f EXAMINE announce
		S: ...
		S: f OK ...`)
}

func TestMountsShowASubtreeUnderAnotherName(t *testing.T) {
	t.Parallel()
	home, user := lab.Shared(t, lab.CyrusClassic), lab.NewUser(t)
	side := lab.StartDovecot(t, lab.DovecotOptions{Extra: `
namespace news {
  type = public
  prefix = "#news/"
  separator = /
  location = maildir:~/news
  list = children
  subscriptions = no
}
mail_plugins = quota
protocol imap {
  mail_plugins = quota
}`, Extra24: `
namespace news {
  type = public
  prefix = "#news/"
  separator = /
  mail_path = ~/news
  list = children
  subscriptions = no
  acl_ignore = yes
}`})
	direct, message := side.Login(t, user), lab.NewMessage("mounted")
	direct.Create("#news/comp/mail", "Old/2019", "Old/2020", "Unrouted")
	direct.Append("#news/comp/mail", message)
	c := lab.StartProxy(t, lab.Cluster{
		Settings: "{other_users_on: []}",
		Backends: map[string]string{"home": home.Entry(), "side": side.Entry()},
		Routes: map[string]string{
			"default": "home", "shared/usenet": `{backends: [side], mount: "#news"}`,
			"user/" + user + "/Archive": "{backends: [side], mount: Old}", "user/" + user + "/Old": "side",
		},
	}.YAML()).Login(t, user)

	c.Create("Archive/2021")
	c.OK("RENAME Archive/2020 Archive/last")
	c.OK("SUBSCRIBE Archive/last")
	rig.ExpectNames(t, direct, `LIST "" Old/*`, "Old/2019", "Old/2021", "Old/last")
	rig.ExpectNames(t, c, `LIST "" (Archive* Old* Unrouted "Shared Folders/usenet/*")`, "Archive", "Archive/2019", "Archive/2021", "Archive/last",
		"Shared Folders/usenet/comp", "Shared Folders/usenet/comp/mail")
	rig.ExpectNames(t, c, `LSUB "" A*`, "Archive/last")
	c.Run(`
		# A mailbox has one name.
		C: a STATUS Old/2019 (MESSAGES)
		S: a NO [NONEXISTENT] ...`)
	c.ExpectMessages("Shared Folders/usenet/comp/mail", message)
}
