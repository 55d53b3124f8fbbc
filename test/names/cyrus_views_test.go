package names

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// crewMailboxes are those of the examples in Cyrus's page on namespaces, as its
// administrator names them with "/", and whether Uhura may see each.
func crewMailboxes() map[string]bool {
	return map[string]bool{
		"user/uhura": true, "user/uhura/folder-1": true, "user/uhura/Sent Items": true, "user/uhura/v1.0": true,
		"user/uhura/INBOX/child": true, "user/uhura/INBOX": true, "user/uhura/Other Users": true, "user/uhura/Alt Folders": true,
		"user/spock": true, "user/spock/folder-x": true, "user/kirk": false, "user/kirk/folder-y": true, "user/mc.coy": true,
		"commandcrew": true, "lists": true, "lists/cyrus.imap": true, "lists/cyrus.imap/announce": true, "officers": false,
	}
}

// startCrew starts a Cyrus that holds those of the crew's mailboxes that are
// wanted, in no domain and in two.
func startCrew(t *testing.T, style namingStyle, wanted func(name string) bool) *lab.Server {
	t.Helper()
	server := lab.StartCyrus(t, lab.CyrusOptions{
		Classic: style.style == "classic", Delimiter: style.delimiter, VirtualDomains: true, Admins: []string{"admin@example.org"},
		Users: map[string]string{"uhura": lab.Password, "uhura@example.org": lab.Password},
	})
	admin := crewLogin(t, server.Addr, lab.Admin)
	mailboxes := crewMailboxes()
	var names []string
	for name := range mailboxes {
		if wanted(name) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	for _, domain := range []string{"", "@example.org", "@example.com"} {
		for _, name := range names {
			if domain == "@example.com" && name != "user/spock" && name != "commandcrew" {
				continue
			}
			spelled := name
			if style.delimiter == "." {
				spelled = strings.NewReplacer(".", "^", "/", ".").Replace(name)
			}
			admin.Create(spelled + domain)
			admin.OK("SETACL " + lab.Quote(spelled+domain) + " anyone " + map[bool]string{true: "lr", false: `""`}[mailboxes[name]])
		}
	}
	return server
}

func crewLogin(t *testing.T, addr, user string) *lab.Client {
	t.Helper()
	c, password := lab.Dial(t, addr), lab.MasterPassword
	if strings.HasPrefix(user, "uhura") {
		password = lab.Password
	}
	c.Login(user, password)
	return c
}

// selectableRows leaves out child flags too: Cyrus gives its administrator wrong ones.
func selectableRows(c *lab.Client, command string) (rows []string) {
	for _, row := range c.List(command) {
		if !row.Has(`\Noselect`) {
			rows = append(rows, row.Delimiter+" "+row.Name)
		}
	}
	return rows
}

func TestListingIsTheOneThatARealCyrusGives(t *testing.T) {
	t.Parallel()
	onSide := func(name string) bool {
		return strings.HasPrefix(name, "user/spock") || strings.HasPrefix(name, "lists")
	}
	home := startCrew(t, namingStyle{"alternate", "/"}, func(name string) bool { return !onSide(name) })
	side := startCrew(t, namingStyle{"classic", "."}, func(name string) bool { return onSide(name) || name == "user/uhura" })
	// Cyrus hides from its administrator a mailbox whose namesake's child ends the previous domain.
	side.CreateShared(t, "zulu@example.org")
	cluster := lab.Cluster{
		Backends: map[string]string{"home": home.Entry(), "side": side.Entry()},
		Routes: map[string]string{
			"default": "home", "user/spock": "side", "user/spock@example.org": "side", "user/spock@example.com": "side",
			"shared/lists": "side", "shared@example.org/lists": "side",
		},
	}
	for _, style := range namingStyles() {
		t.Run(style.String(), func(t *testing.T) {
			t.Parallel()
			cyrus, cluster := startCrew(t, style, func(string) bool { return true }), cluster
			cluster.Settings = "{login: {admins: [cyrus, admin@example.org]}, namespaces: " + style.layout() + "}"
			proxy := lab.StartProxy(t, cluster.YAML())
			_, others, shared := style.prefixes()
			for _, user := range []string{"uhura", "uhura@example.org", lab.Admin} {
				ours, theirs := crewLogin(t, proxy.Addr, user), crewLogin(t, cyrus.Addr, user)
				if got, want := ours.OK("NAMESPACE").Untagged, theirs.OK("NAMESPACE").Untagged; !slices.Equal(got, want) {
					t.Errorf("%s gets %q, want %q", user, got, want)
				}
				patterns := []string{"*", "*folder*", "*.org"}
				if user != lab.Admin {
					patterns = append(patterns, "INBOX*", "%"+style.delimiter+"%", others+"spock*", shared+"lists*")
				}
				// Cyrus takes the dot in an administrator's @domain for a delimiter.
				if user != lab.Admin || style.delimiter != "." {
					patterns = append(patterns, "%", others+"%")
				}
				for _, pattern := range patterns {
					command := `LIST "" ` + lab.Quote(pattern)
					if got, want := selectableRows(ours, command), selectableRows(theirs, command); !slices.Equal(got, want) {
						t.Errorf("%s, %s:\n got %q\nwant %q", user, command, got, want)
					}
				}
				for _, row := range selectableRows(ours, `LIST "" *`) {
					ours.OK("MYRIGHTS " + lab.Quote(row[2:]))
				}
			}

			// Cyrus 3.6 shows a domain's administrator more than its manual says. We follow the manual.
			var want []string
			for _, row := range selectableRows(crewLogin(t, cyrus.Addr, lab.Admin), `LIST "" *@example.org`) {
				want = append(want, strings.TrimSuffix(row, "@example.org"))
			}
			admin := crewLogin(t, proxy.Addr, "admin@example.org")
			got := slices.DeleteFunc(selectableRows(admin, `LIST "" *`), func(row string) bool { return strings.HasSuffix(row, "admin") })
			if slices.Sort(want); !slices.Equal(got, want) {
				t.Errorf("the administrator of example.org:\n got %q\nwant %q", got, want)
			}
			admin.Set("spock", "user"+style.delimiter+"spock")
			admin.Run(`
				C: a GETACL ${spock}
				S: * ACL ${spock} spock@example.org ...
				S: a OK ...
				C: b GETACL ${spock}@example.com
				S: b NO [NONEXISTENT] ...`)
		})
	}
}

func TestADefaultDomainIsLeftOutForClientsAndKeptForCyrus(t *testing.T) {
	t.Parallel()
	server := lab.StartCyrus(t, lab.CyrusOptions{VirtualDomains: true, Users: map[string]string{"uhura@example.org": lab.Password}})
	message := lab.NewMessage("in the domain")
	server.Login(t, "uhura") // a namesake of no domain
	server.Login(t, "spock@example.com")
	owner := server.Login(t, "uhura@example.org")
	owner.Append("INBOX", message)
	owner.OK("SETACL INBOX " + lab.Admin + " lr")
	proxy := lab.StartProxy(t, lab.Cluster{
		Settings: "{login: {default_domain: example.org, qualify: true, admins: [cyrus]}}",
		Backends: map[string]string{"mail": server.Entry()}, Routes: map[string]string{"default": "mail"},
	}.YAML())
	proxy.Login(t, "uhura").ExpectMessages("INBOX", message)
	admin := crewLogin(t, proxy.Addr, lab.Admin)
	rig.ExpectNames(t, admin, `LIST "" user/%`, "user/spock@example.com", "user/uhura")
	admin.Run(`
		C: a GETACL user/uhura
		S: * ACL user/uhura uhura@example.org ...
		S: a OK ...`)
}

func TestCyrusWithPrefixesOfItsOwnAndANamespaceOff(t *testing.T) {
	t.Parallel()
	server := lab.StartCyrus(t, lab.CyrusOptions{Extra: "sharedprefix: Public\ndisable_user_namespace: yes"})
	server.CreateShared(t, "board")
	owner := server.Login(t, "bob")
	message := lab.NewMessage("Bob's")
	owner.Append("INBOX", message)
	owner.OK("SETACL INBOX alice lr")
	c := lab.StartProxy(t, lab.Cluster{
		Settings: "{namespaces: {style: classic}}", Backends: map[string]string{"mail": server.Entry()}, Routes: map[string]string{"default": "mail"},
	}.YAML()).Login(t, "alice")
	c.Create("INBOX/Public")
	rig.ExpectNames(t, c, `LIST "" *`, "INBOX", "INBOX/Public", "board")
	expectOutOfReach(t, c, []string{"INBOX/Other Users/bob"})
	c.ExpectMessages("user/bob", message) // Only LIST omits it.
}
