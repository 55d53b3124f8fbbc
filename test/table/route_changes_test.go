package table

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// newOffice has three users on the backend old, which has control. Ann has two
// messages, Bob of example.net has one, and Carol has never logged in.
func newOffice(t *testing.T, consul *lab.Consul) *rig.LiveCluster {
	old := lab.StartDovecot(t, lab.DovecotOptions{Control: true, Users: map[string]string{"ann": "pass", "bob@example.net": "pass", "carol": "pass"}})
	c := rig.NewLiveCluster(t, consul, map[string]string{"new": lab.Shared(t, lab.Dovecot2).Addr})
	c.Put("backends/old", old.Entry("master: cluster", old.Control(), "capabilities: [IMAP4rev1]"))
	ann := old.Login(t, "ann")
	ann.Create("Old Mail")
	ann.Append("INBOX", lab.NewMessage("a"))
	ann.Append("Old Mail", lab.NewMessage("b"))
	old.Login(t, "bob@example.net").Append("INBOX", lab.NewMessage("c"))
	return c
}

func TestEveryChangeThatHidesMailCountsItAndCanBeUndone(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	c := newOffice(t, lab.SharedConsul(t))
	c.Put("routes/user/nobody", "new")
	c.Expect("route import "+lab.WriteFile(t, c.Dir, "first.csv", "user/ann,old\n"), 0, "Imported ...This moves no mail.")
	state := func() string {
		return c.Expect("route export", 0, "...") + c.Expect("backend list", 0, "...")
	}
	before := state()
	for command, counts := range map[string]string{
		"route set default new":            "1 message of 1 user",
		"route delete default":             "1 message of 1 user",
		"route set domain/example.net new": "1 message of 1 user",
		"route set user/ann new":           "2 messages of 1 user",
		"backend delete old --force":       "3 messages of 2 users",
		"route import " + lab.WriteFile(t, c.Dir, "a.csv", "user/ann/Old Mail,new\nuser/bob@example.net,new\n"): "2 messages of 2 users",
	} {
		c.Expect(command, 1, "...would be out of reach on old: "+counts+" ...nothing was changed...--yes...")
		if after := state(); after != before {
			t.Fatalf("%s without --yes changed the table to\n%s", command, after)
		}
		output := c.Expect(command+" --yes", 0, "...To undo: imapproxy ...now out of reach on old: "+counts+" ...")
		c.Expect("audit", 1, "...no client can reach the mail...")
		c.Undo(output)
		if after := state(); after != before {
			t.Fatalf("%s was undone to\n%s\nwant\n%s", command, after, before)
		}
	}
	for _, change := range []string{"127.0.0.1:1", "--flavor cyrus"} {
		c.Expect("backend set old "+change, 1, "...that mail is hidden for 2 routes...nothing was changed...")
	}
	c.Undo(c.Expect("backend set old 127.0.0.1:1 --yes", 0, "...unless the new address serves the same mail..."))
	c.Expect("route import --dry-run "+filepath.Join(c.Dir, "a.csv"), 0, "Would import ...would be out of reach on old: 2 messages...")
	c.Expect("audit", 0, "...Clients can reach all the mail that was found...")

	c.Expect("backend set old --control=", 0, "Changed the backend old.")
	c.Expect("route set default new --yes", 0, "...To undo: imapproxy route set default old ...any messages on old under 1 route (default) are now hidden...no control entry")
}

func TestAPersonAtATerminalIsAskedFirst(t *testing.T) {
	t.Parallel()
	c := newOffice(t, lab.SharedConsul(t))
	onTerminal := func(typed, flags string) string {
		cmd := exec.Command(lab.RequireProgram(t, "script"), "-qec", lab.Binary(t)+" route set default new --config "+c.Config+flags, "/dev/null")
		cmd.Stdin = strings.NewReader(typed)
		return lab.Try(t, cmd).Stdout
	}
	if got := onTerminal("\n", ""); !lab.Match("...would be out of reach on old: 3 messages of 2 users...Go on? [y/N]...nothing was changed...", got) {
		t.Errorf("without a yes: %s", got)
	}
	c.ExpectRoute("old")
	for typed, flags := range map[string]string{"y\n": "", "": " --yes"} {
		output := onTerminal(typed, flags)
		c.ExpectRoute("new")
		c.Undo(strings.ReplaceAll(output, "\r\n", " --yes\n"))
	}
}

func TestAnImportDoesNotUndoAMove(t *testing.T) {
	t.Parallel()
	old := lab.Shared(t, lab.Dovecot1)
	c := rig.NewLiveCluster(t, lab.SharedConsul(t), map[string]string{"old": old.Addr, "new": lab.Shared(t, lab.CyrusAlt).Addr})
	old.Login(t, c.User).Append("INBOX", lab.NewMessage("moved"))
	stale := lab.WriteFile(t, c.Dir, "map.csv", "user/"+c.User+",old\n")
	c.Expect("route import "+stale, 0, "Imported...")
	c.Move("", 0, "Moved ...")
	c.Expect("route import --absorb "+lab.WriteFile(t, c.Dir, "all.csv", c.Expect("route export", 0, "...")), 0, "...absorbed...")
	for _, arguments := range []string{stale, "--replace " + lab.WriteFile(t, c.Dir, "short.csv", "default,old\n")} {
		c.Expect("route import "+arguments, 1, "...nothing was imported: the file undoes 1 move...user/"+c.User+" (moved from old to new)...--undo-moves")
		c.ExpectRoute("new")
	}
	c.Expect("route import --undo-moves --yes "+stale, 0, "...To undo: ...undoes 1 move...out of reach on new: 1 message...")
	c.ExpectRoute("old")
}

func TestRouteDeleteNamesTheDeeperRoutes(t *testing.T) {
	t.Parallel()
	c := rig.NewLiveCluster(t, lab.SharedConsul(t), twoDovecots(t))
	user := "user/" + c.User
	c.Put("routes/"+user, "old")
	c.Put("routes/"+user+"/Archive", "new")
	c.Expect("route delete "+user, 1, "...leaves 1 route in force...: "+user+"/Archive...nothing was changed...")
	c.Expect("route delete --yes "+user, 0, "Deleted..."+user+"/Archive")

	lab.Shared(t, lab.Dovecot2).Login(t, c.User).Create("Archive")
	lab.Shared(t, lab.Dovecot2).Login(t, c.User).Append("Archive", lab.NewMessage("private"))
	c.Expect("route place "+c.User+" old", 1, "...new has a copy of "+user+"/Archive (1 message)...")
}

func TestNoRouteExposesADeletedUsersStaleCopy(t *testing.T) {
	t.Parallel()
	old, live := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2)
	c := rig.NewLiveCluster(t, lab.SharedConsul(t), map[string]string{"old": old.Addr, "new": live.Addr, "spare": lab.Shared(t, lab.Dovecot3).Addr})
	user := "user/" + c.User
	old.Login(t, c.User).Append("INBOX", lab.NewMessage("private"))
	c.Move("", 0, "Moved ...")
	c.Put("routes/default", "spare")
	c.Expect("route delete --yes "+user, 0, "Deleted...")

	const refusal = "...old has a stale copy of user/...(1 message)...new owner..."
	for _, command := range []string{
		"route place " + c.User + " old", "route set --yes " + user + " old", "route set --yes " + user + "/Sent old", "route set --yes default old",
		"route import --yes --undo-moves " + lab.WriteFile(t, c.Dir, "map.csv", user+",old\n"),
	} {
		c.Expect(command, 1, refusal)
	}
	c.Put("routes/default", "old")
	c.Expect("route place "+c.User, 1, refusal)
	c.Put("routes/default", "spare")

	session := old.Login(t, c.User)
	session.OK("SELECT INBOX")
	session.OK(`STORE 1 +FLAGS (\Deleted)`)
	session.OK("CLOSE")
	c.Expect("route place "+c.User+" old", 0, "...now routes to old.")
}
