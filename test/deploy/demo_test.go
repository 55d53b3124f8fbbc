package deploy

import (
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// startDemo returns the demo, and the address that it printed.
func startDemo(t *testing.T, args ...string) (*lab.Process, string) {
	t.Helper()
	cmd := lab.Imapproxy(t, append([]string{"demo"}, args...)...)
	cmd.Dir = lab.Dir(t)
	demo := lab.Start(t, cmd)
	demo.AwaitLog(t, "Ctrl-C")
	return demo, regexp.MustCompile(`127\.0\.0\.1:\d+`).FindString(demo.Log())
}

func TestDemoPrintsCommandsThatWork(t *testing.T) {
	t.Parallel()
	lab.RequireProgram(t, "curl")
	demo, _ := startDemo(t, "--port", "0")
	commands := regexp.MustCompile(`(?m)^  curl .*`).FindAllString(demo.Log(), -1)
	outputs := []string{
		"...Archive/Receipts...Shared Folders/announce...",
		"...Subject: Welcome to imapproxy...",
		"...Subject: This message is on the archive backend...",
		"",
		"...Subject: Welcome to imapproxy...",
		"...NO [REFERRAL imap://alice;AUTH=*@127.0.0.1:.../shared/lists]...",
		"...Subject: You followed a referral...",
	}
	if len(commands) != len(outputs) {
		t.Fatalf("%d commands, want %d", len(commands), len(outputs))
	}
	for i, command := range commands {
		shell := exec.Command("sh", "-c", command)
		shell.Env = []string{"PATH=" + os.Getenv("PATH")} // no .curlrc, no proxy
		if got := lab.Run(t, shell); !lab.Match(outputs[i], got) {
			t.Errorf("%s\n got %q\nwant %q", command, got, outputs[i])
		}
	}
}

func TestDemoServesAMailClientUntilInterrupted(t *testing.T) {
	t.Parallel()
	demo, addr := startDemo(t, "--port", "0")
	alice, bob := lab.Dial(t, addr), lab.Dial(t, addr)
	alice.Login("alice", "demo")
	bob.Login("bob", "demo")
	want := []string{"Archive", "Archive/Receipts", "Drafts", "INBOX", "Sent", "Shared Folders", "Shared Folders/announce", "Trash"}
	if got := alice.Names(`LIST "" *`); !slices.Equal(got, want) {
		t.Errorf("Alice lists %q, want %q", got, want)
	}
	if got := bob.Names(`LSUB "" *`); !slices.Equal(got, []string{"Drafts", "INBOX", "Sent", "Shared Folders/announce", "Trash"}) {
		t.Errorf("Bob is subscribed to %q", got)
	}

	bob.OK(`SELECT "Shared Folders/announce"`)
	bob.Run("C: a IDLE\nS: + ...")
	inbox := alice.Messages("INBOX")
	alice.OK("SELECT INBOX")
	alice.OK(`MOVE 2 "Shared Folders/announce"`)
	bob.Run("S: * 2 EXISTS\nC: DONE\nS: a OK ...")
	alice.ExpectMessages("INBOX", inbox[0])

	alice.OK("RENAME Archive/Receipts Caf&AOk-")
	if got := alice.Messages("Caf&AOk-"); len(got) != 1 || !strings.Contains(got[0].Body, "two disks") {
		t.Errorf("the renamed folder holds %v", got)
	}

	demo.Signal(t, os.Interrupt)
	bob.Run("S: * BYE ...")
	if code := demo.Wait(t); code != 0 {
		t.Errorf("exit code %d", code)
	}
}

func TestDemoMovesAUserWhoStaysConnected(t *testing.T) {
	t.Parallel()
	demo, addr := startDemo(t, "--port", "0", "--move-every", "50ms")
	login := func() *lab.Client {
		c := lab.Dial(t, addr)
		c.Login("alice", "demo")
		return c
	}
	alice, moves := rig.NewMirror(t, login(), "INBOX"), func() int { return strings.Count(demo.Log(), "Moved user/alice") }
	for range 4 {
		before := moves()
		alice.OK("APPEND INBOX " + lab.Literal(lab.NewMessage("more").Body))
		alice.OK(`STORE 1 +FLAGS (\Deleted)`)
		alice.OK("EXPUNGE")
		lab.WaitUntil(t, "a move", func() bool { return moves() > before })
	}
	if alice.ExpectAs(login(), "INBOX"); alice.String() != "5() 6()" {
		t.Errorf("Alice has %s", alice)
	}
}

func TestDemoKeepsMailWhenAServerDies(t *testing.T) {
	t.Parallel()
	demo, addr := startDemo(t, "--port", "0", "--fail-every", "2s")
	alice, message := lab.Dial(t, addr), lab.NewMessage("acknowledged")
	alice.Login("alice", "demo")
	alice.Append("Drafts", message)
	for _, event := range []string{"mail1 has died", "mail1 is back"} {
		demo.AwaitLog(t, event)
		alice = lab.Dial(t, addr)
		alice.Login("alice", "demo")
		alice.ExpectMessages("Drafts", message)
	}
}

func TestDemoPrintsALinkToItsStatusPage(t *testing.T) {
	t.Parallel()
	curl := lab.RequireProgram(t, "curl")
	demo, _ := startDemo(t, "--port", "0")
	page, token, _ := strings.Cut(regexp.MustCompile(`http://\S+`).FindString(demo.Log()), "#token=")
	for path, want := range map[string]string{"": "<title>", "api/v1/routes": "user/alice/Archive"} {
		got := lab.Run(t, exec.Command(curl, "-qsS", "--noproxy", "*", "--oauth2-bearer", token, page+path))
		if !strings.Contains(got, want) {
			t.Errorf("/%s lacks %q:\n%s", path, want, got)
		}
	}
}

func TestDemoCopesWithABusyPort(t *testing.T) {
	t.Parallel()
	busy := lab.StartFake(t, lab.Script{}).Addr
	result := lab.Try(t, lab.Imapproxy(t, "demo", "--port", lab.Port(busy)))
	if result.Code != 1 || !strings.Contains(result.Stderr, "port "+lab.Port(busy)+" is in use") {
		t.Errorf("%+v", result)
	}

	// If this fails, something else has made the default port busy.
	if listener, err := net.Listen("tcp", "127.0.0.1:1143"); err == nil {
		defer listener.Close()
	}
	demo, addr := startDemo(t)
	demo.AwaitLog(t, "Port 1143 is in use")
	lab.Dial(t, addr).Login("alice", "demo")
}
