package referrals

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// A terminal is a program running in a tmux of its own.
type terminal struct {
	t      *testing.T
	socket string
}

func startTerminal(t *testing.T, dir string, command ...string) terminal {
	t.Helper()
	term := terminal{t, filepath.Join(dir, "tmux")}
	server := term.command("-D")
	server.Env = append(os.Environ(), "HOME="+dir, "LANG=C.UTF-8")
	lab.Start(t, server)
	lab.WaitUntil(t, "tmux to listen", func() bool { return term.command("-N", "list-sessions").Run() == nil })
	lab.Run(t, term.command(append([]string{"new-session", "-d", "-x", "160", "-y", "30"}, command...)...))
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(term.screen())
		}
	})
	return term
}

func (term terminal) command(args ...string) *exec.Cmd {
	return exec.Command(lab.RequireProgram(term.t, "tmux"), append([]string{"-f", os.DevNull, "-S", term.socket}, args...)...)
}

func (term terminal) screen() string {
	screen, _ := term.command("capture-pane", "-p").CombinedOutput()
	return string(screen)
}

// on waits until the screen shows some text, and then presses keys.
func (term terminal) on(text string, keys ...string) {
	term.t.Helper()
	lab.WaitUntil(term.t, "the screen to show "+text, func() bool { return strings.Contains(term.screen(), text) })
	lab.Run(term.t, term.command(append([]string{"send-keys"}, keys...)...))
}

func TestAlpineListsWithRLISTAndFollowsAReferral(t *testing.T) {
	t.Parallel()
	alpine, dir := lab.RequireProgram(t, "alpine"), lab.Dir(t)
	home, remote, user := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.DovecotInbox), lab.NewUser(t)
	direct := remote.Login(t, user)
	direct.Create("INBOX.Remote")
	direct.Append("INBOX.Remote", lab.NewMessage("the referred message"))
	public := lab.StartRelay(t, remote.Addr)
	proxy := lab.StartProxy(t, lab.Cluster{
		Settings: "{namespaces: {disable: [other_users, shared]}}",
		Backends: map[string]string{"home": home.Entry(), "remote": remote.Entry(`public: "` + public.Addr + `"`)},
		Routes:   map[string]string{"default": "home", "user/" + user + "/Remote": "{backends: [remote], mode: refer}"},
	}.YAML())
	front := lab.StartRelay(t, proxy.Addr)
	server := "{" + front.Addr + "/notls/user=" + user + "}"
	settings := lab.WriteFile(t, dir, "pinerc", strings.Join([]string{
		"user-domain=example.org", "inbox-path=" + server + "INBOX", "folder-collections=Mail " + server + "[]", "last-version-used=99.0",
		"feature-list=disable-password-file-saving,quell-user-lookup-in-passwd-file", "pruning-rule=no-no", "rsh-open-timeout=0", "",
	}, "\n"))

	term := startTerminal(t, dir, alpine, "-p", settings)
	term.on("ENTER PASSWORD", lab.Password, "Enter")
	term.on(`"INBOX" opened`, "l")
	term.on("Remote", "w", "Remote", "Enter", "Enter")
	term.on(":"+lab.Port(public.Addr)+" (INSECURE)  USER: "+user+"  ENTER PASSWORD", lab.Password, "Enter")
	term.on("MESSAGE INDEX", "Enter")
	term.on("This is about the referred message.", "q")

	if sent, got := front.Traffic(lab.ToServer), front.Traffic(lab.ToClient); !strings.Contains(sent, " RLIST ") || !strings.Contains(got, "[REFERRAL ") {
		t.Errorf("no RLIST, or no referral:\n%s\n%s", sent, got)
	}
	if !strings.Contains(public.Traffic(lab.ToClient), "This is about the referred message.") {
		t.Error("the message did not come from the public address")
	}
}
