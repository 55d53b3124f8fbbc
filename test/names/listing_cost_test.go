package names

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// startSpecialUseDovecot starts a Dovecot with SPECIAL-USE, to which the proxy sends extended LISTs.
func startSpecialUseDovecot(t *testing.T) *lab.Server {
	t.Helper()
	return lab.StartDovecot(t, lab.DovecotOptions{Extra: "namespace inbox {\n mailbox Sent {\n special_use = \\Sent\n }\n}\n"})
}

// createSent creates a mailbox with the special use \Sent, on a server that has or takes it.
func createSent(c *lab.Client, name string) {
	if c.Do("CREATE "+name+` (USE (\Sent))`).Status != "OK" {
		c.Create(name)
	}
}

// listsWholeSubtree reports whether server is sent * for the % in command. Dovecot 2.4's answer to % lacks mere parents.
func listsWholeSubtree(server *lab.Server, command string) bool {
	return server.IsDovecot24() && strings.Contains(command, "%")
}

func TestListingCostFollowsItsResult(t *testing.T) {
	t.Parallel()
	const mailboxCount, maxRowCount = 40, 12
	for name, server := range map[string]*lab.Server{"Dovecot": startSpecialUseDovecot(t), "Cyrus": lab.Shared(t, lab.CyrusAlt), "Cyrus classic": lab.Shared(t, lab.CyrusClassic)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			relay := lab.StartRelay(t, server.Addr)
			c := lab.StartProxy(t, lab.Cluster{
				Settings: "{namespaces: {disable: [shared, other_users]}}",
				Backends: map[string]string{"home": relay.Entry()}, Routes: map[string]string{"default": "home"},
			}.YAML()).Login(t, lab.NewUser(t))
			c.Create("Work", "Work/Bulk", "Notes", "Notes/2019")
			createSent(c, "Sent")
			for i := range mailboxCount {
				c.Create(fmt.Sprint("Work/Bulk/m", i))
			}
			for _, mailbox := range []string{"INBOX", "Work", "Work/Bulk/m7"} {
				c.OK("SUBSCRIBE " + mailbox)
			}
			countRows := func(command string, expected ...string) int {
				before := len(relay.Traffic(lab.ToClient))
				rig.ExpectNames(t, c, command, expected...)
				return strings.Count(relay.Traffic(lab.ToClient)[before:], "Bulk")
			}
			if rowCount := countRows(`LIST "" *.*`); rowCount < mailboxCount {
				t.Fatalf("a listing of the whole tree had %d rows, expected at least %d", rowCount, mailboxCount)
			}
			subscribed := []string{"INBOX", "Work", "Work/Bulk/m7"}
			for command, expected := range map[string][]string{
				`LSUB "" *`: subscribed, `RLSUB "" *`: subscribed, `LIST (SUBSCRIBED) "" *`: subscribed,
				`LIST (SUBSCRIBED RECURSIVEMATCH) "" *`: subscribed, `LIST (SUBSCRIBED RECURSIVEMATCH) "" Work/%`: {"Work/Bulk"},
				`LIST (SPECIAL-USE) "" *`: {"Sent"}, `LIST "" Work`: {"Work"}, `LIST "" Work/Bulk`: {"Work/Bulk"},
				`LIST "" Work/%`: {"Work/Bulk"}, `RLIST "" Work/%`: {"Work/Bulk"}, `LIST "" %/%`: {"Notes/2019", "Work/Bulk"},
				`LIST "" *m7`: {"Work/Bulk/m7"}, `LIST "" S*`: {"Sent"}, `LIST "" No*`: {"Notes", "Notes/2019"}, `LIST "" Work/Bulk/m7*`: {"Work/Bulk/m7"},
				`LIST "" % RETURN (SUBSCRIBED)`: {"INBOX", "Notes", "Sent", "Work"},
			} {
				if rowCount := countRows(command, expected...); rowCount > maxRowCount && !listsWholeSubtree(server, command) {
					t.Errorf("%s: the backend sent %d rows, expected at most %d", command, rowCount, maxRowCount)
				}
			}
			c.OK("SUBSCRIBE Sent")
			c.Run(`
				C: a LSUB "" Sent
				S: * LSUB (\Sent) "/" Sent
				S: a OK ...`)
		})
	}
}

func TestNarrowListingsAgreeWithTheWholeListing(t *testing.T) {
	t.Parallel()
	lab.Slow(t)
	servers := map[string]*lab.Server{"special use": startSpecialUseDovecot(t), "courier": lab.Shared(t, lab.Courier)}
	for _, kind := range lab.Flavors() {
		servers[string(kind)] = lab.Shared(t, kind)
	}
	for name, server := range servers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			user, owner := lab.NewUser(t), lab.NewUser(t)
			cluster := lab.Cluster{
				Backends: map[string]string{"home": server.Entry(), "away": lab.Shared(t, lab.Dovecot2).Entry()},
				Routes:   map[string]string{"default": "home"},
			}
			for _, path := range []string{"Archive", "Work/Old", "Play/Old", "Far/a/b", "Absent"} {
				cluster.Routes["user/"+user+"/"+path] = "away"
			}
			home := server.Login(t, user)
			home.Create(server.Personal + "Play" + server.Delimiter + "Old") // a stale copy
			for _, style := range []namingStyle{{"alternate", "/"}, {"classic", "."}} {
				cluster.Settings = "{namespaces: {style: " + style.style + ", delimiter: " + lab.Quote(style.delimiter) + ", disable: [shared]}}"
				proxy := lab.StartProxy(t, cluster.YAML())
				c := proxy.Login(t, user)
				if style.style == "alternate" {
					c.Create("Leaf", "Lists/Deep/Deeper", "Archive/2019", "Work", "Work/Old", "Far/a/b/c", "Deleted", "Caf&AOk-/x")
					if name != string(lab.CyrusAlt) { // Its own LIST (SUBSCRIBED) says that INBOX has no children.
						c.Create("INBOX/Sub")
					}
					createSent(c, "Sent")
					c.Create("Sent/2019")
					c.Do("CREATE Play")
					for _, mailbox := range []string{"INBOX", "Leaf", "Lists/Deep/Deeper", "Work", "Play", "Archive/2019", "Sent", "Deleted"} {
						c.OK("SUBSCRIBE " + mailbox)
					}
					c.OK("DELETE Deleted")
					if name != "courier" {
						other := proxy.Login(t, owner)
						other.Create("Team/Open", "Team/Open/Private")
						other.OK("SETACL Team/Open " + user + " lr")
						c.Do("SUBSCRIBE " + lab.Quote("Other Users/"+owner+"/Team/Open"))
					}
				}
				compareListings(t, c, style.delimiter)
			}
		})
	}
}

// compareListings checks narrow patterns and selection options against the rows of LIST "" *.
func compareListings(t *testing.T, c *lab.Client, delimiter string) {
	t.Helper()
	list := func(command string) []lab.Mailbox {
		rows := c.List(command)
		for i := range rows {
			rows[i].Attributes = slices.DeleteFunc(rows[i].Attributes, func(a string) bool { return strings.HasSuffix(strings.ToLower(a), "marked") })
		}
		return rows
	}
	whole := list(`LIST "" * RETURN (SUBSCRIBED)`)
	expectRows := func(command string, rows []lab.Mailbox, isExpected func(lab.Mailbox) bool) {
		expected := slices.DeleteFunc(slices.Clone(whole), func(m lab.Mailbox) bool { return !isExpected(m) })
		if fmt.Sprint(rows) != fmt.Sprint(expected) {
			t.Errorf("%s:\n     got %v\nexpected %v", command, rows, expected)
		}
	}
	patterns := []string{"%", "%" + delimiter + "%", strings.Repeat("%"+delimiter, 2) + "%"}
	for _, m := range whole {
		start := m.Name[:strings.LastIndex(m.Name, delimiter)+2]
		patterns = append(patterns, m.Name, m.Name+delimiter+"%", m.Name+"*", start+"%", "*"+m.Name[len(start)-1:])
	}
	slices.Sort(patterns)
	for _, pattern := range slices.Compact(patterns) {
		matcher := regexp.MustCompile("^" + strings.NewReplacer(`\*`, ".*", "%", "[^"+delimiter+"]*").Replace(regexp.QuoteMeta(pattern)) + "$")
		command := `LIST "" ` + lab.Quote(pattern) + " RETURN (SUBSCRIBED)"
		expectRows(command, list(command), func(m lab.Mailbox) bool {
			return matcher.MatchString(m.Name) || m.Name == "INBOX" && regexp.MustCompile("(?i)"+matcher.String()).MatchString(m.Name)
		})
	}
	command := `LIST (SPECIAL-USE) "" * RETURN (SUBSCRIBED)`
	expectRows(command, list(command), func(m lab.Mailbox) bool { return m.Has(`\Sent`) })
	// Only this listing has the subscription to a deleted mailbox.
	command = `LIST (SUBSCRIBED) "" *`
	rows := slices.DeleteFunc(list(command), func(m lab.Mailbox) bool { return strings.HasSuffix(m.Name, "Deleted") && m.Has(`\NonExistent`) })
	expectRows(command, rows, func(m lab.Mailbox) bool { return m.Has(`\Subscribed`) })
}

func TestListStatusUsesTheBackendsOwn(t *testing.T) {
	t.Parallel()
	statusCommand := regexp.MustCompile(`(?m)^\w+ STATUS `)
	for _, kind := range lab.Flavors() {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			server := lab.Shared(t, kind)
			relay := lab.StartRelay(t, server.Addr)
			proxy := lab.StartProxy(t, lab.Cluster{
				Settings: "{namespaces: {disable: [shared]}}",
				Backends: map[string]string{"home": relay.Entry()}, Routes: map[string]string{"default": "home"},
			}.YAML())
			user, owner := lab.NewUser(t), lab.NewUser(t)
			c := proxy.Login(t, user)
			c.Create("Work", "Work/a", "Work/b")
			c.Append("Work/a", lab.NewMessage("counted"))
			for pattern, statusCount := range map[string]int{"*": 4, "%": 2, "Work/%": 2, "Wo*": 3} {
				before := len(relay.Traffic(lab.ToServer))
				reply := c.OK(`LIST "" ` + pattern + ` RETURN (STATUS (MESSAGES))`).String()
				if strings.Count(reply, "* STATUS") != statusCount || pattern != "%" && !strings.Contains(reply, "* STATUS Work/a (MESSAGES 1)") {
					t.Errorf("%s: expected %d STATUS responses:\n%s", pattern, statusCount, reply)
				}
				if sent := relay.Traffic(lab.ToServer)[before:]; statusCommand.MatchString(sent) && !listsWholeSubtree(server, pattern) {
					t.Errorf("%s: the backend was sent STATUS commands:\n%s", pattern, sent)
				}
			}
			if reply := c.Do(`LIST "" * RETURN (STATUS (XYZZY))`); reply.Status != "BAD" {
				t.Errorf("an unknown status item got %s", reply)
			}

			// A mailbox that has no status for this user is still listed as a mailbox.
			other := proxy.Login(t, owner)
			other.Create("Team")
			other.OK("SETACL Team " + user + " l")
			plain := proxy.Login(t, user).List(`LIST "" "Other Users/*" RETURN (CHILDREN)`)
			if rows := proxy.Login(t, user).List(`LIST "" "Other Users/*" RETURN (STATUS (MESSAGES))`); len(plain) == 0 || fmt.Sprint(rows) != fmt.Sprint(plain) {
				t.Errorf("got %v, expected %v", rows, plain)
			}
		})
	}
}
