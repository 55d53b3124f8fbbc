package standby

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// Each change is of a kind that the release notes of Dovecot, or the bug reports of Cyrus, name as a fault of their own replication.
// A line that starts with + appends a message to that mailbox, with the flags that follow.
// One that starts with ? is refused by some servers: Dovecot renames no INBOX in a Maildir, and Cyrus 3.6 hangs up.
var changes = map[string]struct{ before, change string }{
	"two mailboxes exchange their names": {"CREATE A;CREATE B;+A;+B;+B", "RENAME A C;RENAME B A;RENAME C B"}, // Cyrus gives both one UIDVALIDITY.
	"a larger mailbox replaces another":  {"CREATE A;CREATE B;+A;+B;+B;+B", "DELETE A;RENAME B A"},
	"a smaller mailbox replaces another": {"CREATE A;CREATE B;+A;+A;+A;+B", "DELETE A;RENAME B A"},
	"a parent is renamed":                {"CREATE A;CREATE A/B;+A;+A/B", "RENAME A C"},
	"a mailbox is renamed to its child":  {"CREATE A;+A", "RENAME A B;CREATE A;RENAME B A/B"},
	"a parent is deleted":                {"CREATE A;CREATE A/B;+A;+A/B", "?DELETE A"},
	"a subtree is deleted":               {"CREATE A/B/C;+A/B/C", "DELETE A/B/C"},
	"a mailbox is created again":         {"CREATE A;+A;+A", "DELETE A;CREATE A;+A"},
	"INBOX is renamed":                   {`+INBOX \Seen;+INBOX`, "?RENAME INBOX Old"},
	"a message has only keywords":        {"+INBOX one two", "+INBOX three;SELECT INBOX;STORE 1 -FLAGS (one)"},
	"identical messages":                 {"+INBOX;SELECT INBOX;COPY 1 INBOX;NOOP", `COPY 1 INBOX;STORE 1 +FLAGS (\Deleted);EXPUNGE`},
	"a message leaves and returns":       {"CREATE A;+INBOX", "SELECT INBOX;MOVE 1 A;SELECT A;MOVE 1 INBOX"},
	"a message is expunged at once":      {"+INBOX", `+INBOX \Deleted;SELECT INBOX;EXPUNGE`},
	"over 100 messages at once":          {"+INBOX", strings.Repeat("+INBOX;", 130) + "NOOP"},
	"no Date and no Message-ID":          {"+INBOX", "APPEND INBOX {9+}\r\nX: y\r\n\r\n.;APPEND INBOX {9+}\r\nX: y\r\n\r\n,"},
	"a name that needs escaping":         {"CREATE &AOQ-~x;+&AOQ-~x", `RENAME &AOQ-~x "a &- b"`},
	"subscriptions are removed":          {"CREATE A;CREATE B;SUBSCRIBE A;SUBSCRIBE B", "UNSUBSCRIBE A"},
	"rights are revoked":                 {"CREATE A;SETACL A bob lrs;SETACL A carol lr", "DELETEACL A bob;SETACL A carol l"},
	"metadata is large, or removed":      {`CREATE A;SETMETADATA A (/shared/comment "x")`, `SETMETADATA A (/shared/comment NIL /private/comment "` + strings.Repeat("y", 4000) + `")`},
}

func runSteps(c *lab.Client, steps string) {
	for step := range strings.SplitSeq(steps, ";") {
		if words := strings.Fields(step[1:]); step[0] == '+' {
			c.Append(words[0], rig.WithFlags(lab.NewMessage("any"), words[1:]...))
		} else if step[0] == '?' {
			_, _ = c.Try(step[1:])
		} else {
			c.OK(step)
		}
	}
}

// describeAccount omits the empty mailboxes that have children, which the products keep in different ways.
func describeAccount(c *lab.Client) (lines []string) {
	isOwn := regexp.MustCompile(`^(INBOX|Old|[ABCa&])`).MatchString
	lines = slices.DeleteFunc(c.Names(`LSUB "" *`), func(name string) bool { return !isOwn(name) })
	for _, row := range c.List(`LIST "" *`) {
		if !isOwn(row.Name) || c.Do("EXAMINE "+lab.Quote(row.Name)).Status != "OK" {
			continue
		}
		if messages := c.Messages(row.Name); len(messages) > 0 || row.Name == "A" && !row.Has(`\HasChildren`) {
			attributes := strings.Join(slices.Concat(c.OK("GETACL "+lab.Quote(row.Name)).Untagged, c.OK("GETMETADATA "+lab.Quote(row.Name)+" (/shared/comment /private/comment)").Untagged), " ")
			lines = append(lines, fmt.Sprint(row.Name, readView(c, row.Name), messages, slices.Sorted(slices.Values(regexp.MustCompile(`bob \w+|carol \w+|"x"|y{1000}`).FindAllString(attributes, -1)))))
		}
	}
	return lines
}

func TestChangesThatHaveBrokenOtherReplicators(t *testing.T) {
	forEachPair(t, func(t *testing.T, p *pair) {
		lab.Slow(t)
		users, sessions := map[string]string{}, map[string]*lab.Client{}
		for name, c := range changes {
			users[name] = lab.NewUser(t)
			p.addUser(users[name])
			sessions[name] = p.primary.Login(t, users[name])
			runSteps(sessions[name], c.before)
		}
		p.Expect("replicate --once", 0, "...")
		for name, c := range changes {
			runSteps(sessions[name], c.change)
		}
		p.Expect("replicate --once", 0, "...")
		for name, user := range users {
			if expected, got := describeAccount(p.primary.Login(t, user)), describeAccount(p.standby.Login(t, user)); !slices.Equal(got, expected) {
				t.Errorf("%s: the standby has\n%.600q\nand the primary\n%.600q", name, got, expected)
			}
		}
	})
}

func TestMailThatAScriptFilesIsOnTheStandby(t *testing.T) {
	lab.Slow(t)
	forEachPair(t, func(t *testing.T, p *pair) {
		p.primary.Login(t, p.User).Create("Lists")
		rig.ActivateScript(t, p.proxy.AddrOf("sieve"), p.User, "require \"fileinto\";\r\n"+strings.Repeat("# a long script\r\n", 1500)+"fileinto \"Lists\";\r\n")
		p.startReplicator()
		p.deliver(p.User, lab.NewMessage("before"))
		p.primary.Kill()
		p.Expect("failover old", 0, "...")
		p.awaitBuckets("failed_over", routing.Buckets)
		p.deliver(p.User, lab.NewMessage("after"))
		readView(p.login(p.User), "Lists").expectSubjects(t, "before", "after")
	})
}

func TestAStandbyAdoptsCopiesAndLeavesOtherMailAlone(t *testing.T) {
	t.Parallel()
	p, namesake := newPair(t, dovecot, dovecot), lab.NewUser(t)
	lab.RequireMaildir(t)
	p.primary.Login(t, p.User).Append("INBOX", lab.NewMessage("copied by another tool"))
	lab.Run(t, exec.Command("cp", "-a", filepath.Join(filepath.Dir(p.primary.Config), "mail", p.User), filepath.Join(filepath.Dir(p.standby.Config), "mail")))
	p.addUser(namesake)
	p.primary.Login(t, namesake).Append("INBOX", lab.NewMessage("mine"))
	p.standby.Login(t, namesake).Append("INBOX", lab.NewMessage("of another person"))
	for range 2 {
		p.Expect("replicate --once", 1, "FAIL user/"+namesake+"...which is no copy...have failed: 1...")
	}
	readView(p.primary.Login(t, namesake), "INBOX").expectSubjects(t, "mine")
	readView(p.standby.Login(t, namesake), "INBOX").expectSubjects(t, "of another person")
	readView(p.standby.Login(t, p.User), "INBOX").expectSubjects(t, "copied by another tool")
}
