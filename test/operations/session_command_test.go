package operations

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func sessionCLI(t *testing.T, p *lab.Proxy, args ...string) lab.Result {
	t.Helper()
	return lab.Try(t, lab.Imapproxy(t, slices.Concat([]string{"session", "--config", p.Config}, args)...))
}

func expectKicked(t *testing.T, c *lab.Client) {
	t.Helper()
	if rest := c.ReadToEnd(); !strings.HasPrefix(rest, "* BYE ") {
		t.Errorf("the session ended with %q, want BYE", rest)
	}
}

func TestSessionsAreListedAndKicked(t *testing.T) {
	t.Parallel()
	ann, bob, cat := lab.NewUser(t), lab.NewUser(t), lab.NewUser(t)
	cluster := rig.NewSingleBackendCluster(lab.Shared(t, lab.Dovecot1))
	cluster.Backends["mail2"], cluster.Routes["user/"+cat] = lab.Shared(t, lab.Dovecot2).Entry(), "mail2"
	p := rig.StartProxyWithAPI(t, cluster.YAML())
	ann1, ann2, bob1, cat1 := p.Login(t, ann), p.Login(t, ann), p.Login(t, bob), p.Login(t, cat)

	// U+202E would reverse the rest of the line in a terminal.
	bob1.Create("a&IC4-b c")
	bob1.OK(`SELECT "a&IC4-b c"`)
	listed := rig.FromJSON[[]apiSession](t, sessionCLI(t, p, "list", "--json", "--user", strings.ToUpper(bob)).Stdout)
	if len(listed) != 1 {
		t.Fatalf("listed %+v, want one session", listed)
	}
	s := listed[0]
	if s.User != bob || s.Home != "mail1" || s.Client != bob1.Conn().LocalAddr().String() || s.Selected != "user/"+bob+"/a\u202eb c" {
		t.Errorf("listed %+v", s)
	}
	if table := sessionCLI(t, p, "list").Stdout; strings.Count(table, "\n") != 5 || !strings.Contains(table, `/a\u202eb c"`) {
		t.Errorf("want a heading, four sessions and a quoted name:\n%s", table)
	}
	first := rig.GetAPI[apiSessions](t, p, "sessions?limit=3")
	if second := rig.GetAPI[apiSessions](t, p, "sessions?after="+first.Next); len(first.Sessions) != 3 || len(second.Sessions) != 1 || second.Total != 4 {
		t.Errorf("the pages are %+v and %+v", first, second)
	}

	if result := sessionCLI(t, p, "kick", "--user", ann); result.Stdout != "sessions ended: 2\n" {
		t.Errorf("kicking a user: %+v", result)
	}
	expectKicked(t, ann1)
	expectKicked(t, ann2)
	if result := sessionCLI(t, p, "kick", "--backend", "mail2", "--admin", "http://"+p.Admin); result.Stdout != "sessions ended: 1\n" {
		t.Errorf("kicking a backend: %+v", result)
	}
	expectKicked(t, cat1)

	for _, args := range [][]string{{"kick"}, {"kick", "--user", "", "--backend", "mail1"}, {"kick", s.ID, "--user", ann}} {
		if result := sessionCLI(t, p, args...); result.Code != 2 {
			t.Errorf("%q: %+v, want a usage error", args, result)
		}
	}
	bob1.OK("NOOP")
	if result := sessionCLI(t, p, "kick", "gone", s.ID); result.Code != 1 || !strings.Contains(result.Stderr, `no session "gone"`) {
		t.Errorf("kicking a session that is gone: %+v", result)
	}
	expectKicked(t, bob1)
}

func TestSessionCommandSaysWhyItCannotAsk(t *testing.T) {
	t.Parallel()
	p := rig.StartProxyWithAPI(t, rig.OneDovecot(t))
	expectFailure := func(says string, args ...string) {
		t.Helper()
		if result := sessionCLI(t, p, append(args, "list")...); result.Code != 1 || !strings.Contains(result.Stderr, says) {
			t.Errorf("%+v, want %q", result, says)
		}
	}
	expectFailure("cannot reach the proxy", "--admin", lab.FreeAddr(t))
	expectFailure("does not answer as imapproxy's API does", "--admin", "http://"+p.Admin+"/elsewhere")
	lab.WriteFile(t, p.Dir, "admin.token", "another")
	expectFailure("the token is missing or wrong")
	p.Rewrite(t, rig.OneDovecot(t))
	expectFailure("admin.token_file must be set")
}
