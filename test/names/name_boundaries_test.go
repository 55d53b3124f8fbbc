package names

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// expectOutOfReach checks that no name opens a mailbox that holds a message.
func expectOutOfReach(t *testing.T, c *lab.Client, names []string) {
	t.Helper()
	for _, name := range names {
		if reply := c.Do("EXAMINE " + lab.Literal(name)); slices.Contains(reply.Untagged, "* 1 EXISTS") {
			t.Errorf("%q opens a mailbox that it should not", name)
		}
	}
}

// joinings returns each start followed by each end, with either delimiter.
func joinings(starts []string, ends ...string) (names []string) {
	for _, start := range starts {
		for _, end := range ends {
			names = append(names, start+end, strings.ReplaceAll(start+end, "/", "."), strings.ReplaceAll(start+end, "/", "=2F"))
		}
	}
	return slices.Compact(names)
}

// Each backend holds stale mail under names that are routed elsewhere.
func TestNoSpellingSlipsPastARoute(t *testing.T) {
	t.Parallel()
	for _, kind := range lab.Flavors() {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			server, user := lab.Shared(t, kind), lab.NewUser(t)
			direct := server.Login(t, user)
			if direct.Do("CREATE "+server.Personal+`Stale (USE (\Sent))`).Status != "OK" {
				direct.Create(server.Personal + "Stale")
			}
			direct.Append(server.Personal+"Stale", lab.NewMessage("stale"))
			direct.Append("INBOX", lab.NewMessage("stale"))
			starts := []string{
				"", "/", "./", "x/../", "../" + user + "/", "~/", "~" + user + "/", "INBOX/", "inbox/", "Alt Folders/", "Alt Folders/INBOX/",
				"user/" + user + "/", "Other Users/" + user + "/", "Other Users/" + strings.ToUpper(user) + "/", "Other Users/x/../" + user + "/",
				"Shared Folders/user/" + user + "/", "Shared Folders/Alt Folders/user/" + user + "/", "Shared Folders/INBOX/", "Shared Folders/",
			}
			names := joinings(starts, "Stale", "stale", "Stale/", "Stale@lab", "&AFM-tale", "\uFFFD=26AFM-tale", `\Sent`, `\Inbox`, "INBOX", "Inbox", "")
			// All but the inbox and Stale is on the server.
			routes := map[string]string{"default": "here", "user/" + user: "away", "user/" + user + "/Stale": "away"}
			for _, top := range []string{"INBOX", "inbox", "Inbox", "stale", "Stale@lab", "user", "Alt Folders", "Other Users", `\Sent`, `\Inbox`, "~", "\uFFFD=26AFM-tale"} {
				routes["user/"+user+"/"+top] = "here"
			}
			c := lab.StartProxy(t, lab.Cluster{
				Backends: map[string]string{"here": server.Entry(), "away": lab.Shared(t, lab.Dovecot2).Entry()}, Routes: routes,
			}.YAML()).Login(t, user)
			expectOutOfReach(t, c, names)
			rig.ExpectNames(t, c, `LIST "" *Stale`)
		})
	}
}

func TestNoSpellingCrossesADomain(t *testing.T) {
	t.Parallel()
	users := map[string]string{"eve@example.org": lab.Password, "eve": lab.Password, "bob@example.org": lab.Password}
	for name, start := range map[string]func(*testing.T) *lab.Server{
		"dovecot": func(t *testing.T) *lab.Server {
			return lab.StartDovecot(t, lab.DovecotOptions{Users: users, Anonymous: true})
		},
		"alternate": func(t *testing.T) *lab.Server {
			return lab.StartCyrus(t, lab.CyrusOptions{VirtualDomains: true, Users: users})
		},
		"classic": func(t *testing.T) *lab.Server {
			return lab.StartCyrus(t, lab.CyrusOptions{VirtualDomains: true, Users: users, Classic: true})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := start(t)
			for _, owner := range []string{"ann@example.com", "bob@example.org"} {
				c := server.Login(t, owner)
				if owner == "ann@example.com" {
					c.Append("INBOX", lab.NewMessage("another domain's"))
				}
				for _, reader := range []string{"anyone", "eve", "eve@example.org"} {
					c.Do("SETACL INBOX " + reader + " lr")
				}
			}
			if name == "dovecot" { // It honours a share across domains, so only the proxy hides it.
				server.Login(t, "eve@example.org").OK("EXAMINE user/ann@example.com")
			}
			routes := map[string]string{"default": "mail"}
			if name == "dovecot" {
				// Its public namespace knows no domains, so each gets a part.
				for root, part := range map[string]string{"shared": "none", "shared@example.org": "org", "shared@example.com": "com"} {
					routes[root] = "{backends: [mail], mount: shared/" + part + "}"
				}
				server.Login(t, "alice").Append(server.CreateShared(t, "com/board"), lab.NewMessage("another domain's"))
			} else {
				server.CreateShared(t, "board@example.com")
				server.Login(t, "ann@example.com").Append(server.Shared+"board", lab.NewMessage("another domain's"))
			}
			proxy := lab.StartProxy(t, lab.Cluster{
				Settings: "{namespaces_for: {domain/example.org: {other_users: Colleagues}}}",
				Backends: map[string]string{"mail": server.Entry()}, Routes: routes,
			}.YAML())
			names := joinings(
				[]string{"", "user/", "Other Users/", "Colleagues/", "Shared Folders/", "Shared Folders/user/", "Shared Folders/../com/", "Shared Folders/com/"},
				"ann", "ann@example.com", "ann@example^com", "ann@example/com", "ann=40example.com", "ann&AEA-example.com", "ann/INBOX@example.com",
				"ann@example.com@example.org", "example.com!user/ann", "example/com!user/ann", "board", "board@example.com", "example/com!board", "example.com!board")
			for user, want := range map[string][]string{"eve": {"INBOX"}, "eve@example.org": {"Colleagues", "Colleagues/bob", "INBOX"}} {
				c := proxy.Login(t, user)
				expectOutOfReach(t, c, names)
				rig.ExpectNames(t, c, `LIST "" *`, want...)
			}
		})
	}
}

func TestUnknownUserLooksLikeOneWhoGrantedNothing(t *testing.T) {
	t.Parallel()
	m := newMixedCluster(t, "")
	user, others := m.userOn(t, lab.Dovecot1), []string{"u99999"}
	for _, kind := range lab.Flavors() {
		for _, mode := range []string{"auto", "refer"} {
			other := lab.NewUser(t)
			m.servers[kind].Login(t, other).Create(m.servers[kind].Personal + "Plans")
			m.Backends[string(kind)] = m.servers[kind].Entry("public: " + string(kind) + ".example.org")
			m.Routes["user/"+other], others = fmt.Sprintf("{backends: [%s], mode: %s}", kind, mode), append(others, other)
		}
	}
	m.Backends["foreign"], m.Routes["user/u99998"] = "{public: imap.example.com}", "{backends: [foreign], mode: refer}"
	others = append(others, "u99998")
	proxy := lab.StartProxy(t, m.YAML())
	for _, first := range []string{`LIST "" "Other Users/%"`, `RLIST "" "Other Users/%"`} {
		c := proxy.Login(t, user)
		rig.ExpectNames(t, c, first)
		c.Append("INBOX", lab.NewMessage("to copy"))
		c.Do("CREATE Mine")
		for _, command := range []string{
			"SELECT $", "EXAMINE $", "STATUS $ (MESSAGES)", "STATUS $ (DELETED)", "CREATE $", "DELETE $", "RENAME $ Taken", "RENAME Mine $", "SUBSCRIBE $", "UNSUBSCRIBE $",
			"APPEND $ {1+}\r\nx", "COPY 1 $", "UID COPY 99 $", "GETACL $", "MYRIGHTS $", "LISTRIGHTS $ anyone", "SETACL $ anyone lr", "DELETEACL $ anyone",
			"GETQUOTAROOT $", "GETMETADATA $ /shared/comment", `SETMETADATA $ (/private/comment "x")`, `LIST $ *`, `RLIST $ *`, `LSUB $ *`,
		} {
			if strings.Contains(command, "COPY") {
				c.OK("SELECT INBOX")
			}
			for _, below := range []string{"", "/Plans"} {
				var want string
				for i, other := range others {
					reply := c.Do(strings.Replace(command, "$", lab.Quote("Other Users/"+other+below), 1))
					got := strings.ReplaceAll(reply.String(), other, "NAME")
					if i == 0 {
						want = got
					} else if got != want {
						t.Errorf("%s%s on %s:\n%s\nbut of an unknown user:\n%s", command, below, m.Routes["user/"+other], got, want)
					}
				}
			}
		}
	}
}

func TestAMailboxThatMayBeReadButNotListedCanBeOpened(t *testing.T) {
	t.Parallel()
	m := newMixedCluster(t, "")
	user, others, message := m.userOn(t, lab.Dovecot1), []string{}, lab.NewMessage("unlisted")
	for kind, server := range m.servers {
		others = append(others, m.userOn(t, kind))
		owner := server.Login(t, others[len(others)-1])
		owner.Append("INBOX", message)
		owner.OK("SETACL INBOX " + user + " r")
	}
	// Without a master login or a recorded share, the password goes to no other backend.
	c, reachedCount := lab.StartProxy(t, m.YAML()).Login(t, user), 0
	for _, other := range others {
		if c.Do(`EXAMINE "Other Users/`+other+`"`).Status == "OK" {
			reachedCount++
		}
	}
	if reachedCount != 1 {
		t.Errorf("%d mailboxes could be opened, expected only the one on the home", reachedCount)
	}
	m.Settings = "{other_users_on: [" + strings.Join(slices.Collect(maps.Keys(m.Backends)), ", ") + "]}"
	c = lab.StartProxy(t, m.YAML()).Login(t, user)
	rig.ExpectNames(t, c, `LIST "" "Other Users/*"`)
	for _, other := range others {
		c.ExpectMessages("Other Users/"+other, message)
	}
}

func TestMisencodedNamesAreShownUnderAnEscape(t *testing.T) {
	t.Parallel()
	fake := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{
		"LIST": lab.Respond(`* LIST () "/" R&D`, `* LIST () "/" R&-D`, "* LIST () \"/\" {4}\r\ncaf\xe9", "$tag OK done"),
	}})
	c := lab.StartProxy(t, lab.Cluster{Backends: map[string]string{"old": fake.Entry()}, Routes: map[string]string{"default": "old"}}.YAML()).Login(t, "alice")
	rig.ExpectNames(t, c, `LIST "" *`, "&,,0-R=26D", "&,,0-caf=E9", "R&-D")
	c.OK("EXAMINE &,,0-R=26D")
	c.Run(`
		C: a EXAMINE &,,0-=26AEE-rchive
		S: ...
		S: a NO [NONEXISTENT] ...`)
	if received := fake.Received(); !strings.Contains(received, "EXAMINE R&D\r\n") || strings.Contains(received, "EXAMINE &AEE") {
		t.Error("only the name that was listed should be opened")
	}
}
