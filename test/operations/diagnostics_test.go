package operations

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestATraceFollowsOneUserOnBothSides(t *testing.T) {
	t.Parallel()
	ann, bob := lab.NewUser(t), lab.NewUser(t)
	cluster := rig.NewSingleBackendCluster(lab.Shared(t, lab.Dovecot1))
	cluster.Backends["archive"], cluster.Routes["user/"+ann+"/Archive"] = lab.Shared(t, lab.CyrusClassic).Entry("master: cluster"), "archive"
	p := rig.StartProxyWithAPI(t, cluster.YAML()+rig.NoLoginDelay+"log: {level: error}\n")
	early := p.Login(t, ann)
	early.OK("SELECT INBOX")
	tracer := lab.Start(t, lab.Imapproxy(t, "session", "trace", strings.ToUpper(ann), "--config", p.Config))
	tracer.AwaitLog(t, "the trace has begun")

	p.Login(t, bob).Create("BobsOwn")
	lab.Dial(t, p.Addr).Do("LOGIN " + ann + " hunter2")
	message := lab.NewMessage("hunter2")
	message.Body += strings.Repeat("a SELECT hunter2\r\n", 20_000)
	early.Create("Archive")
	early.Append("INBOX", message)
	early.OK("FETCH 1 (ENVELOPE BODY.PEEK[])")
	early.OK("SEARCH TEXT hunter2")
	early.OK("COPY 1 Archive")
	p.Login(t, ann).OK("STATUS Archive (MESSAGES)")
	tracer.AwaitLog(t, "proxy > client: * STATUS Archive (MESSAGES 1)")
	tracer.Signal(t, syscall.SIGINT)

	got := tracer.Log()
	if !lab.Match("...login failed; client: 127.0.0.1:...client > proxy: t3 CREATE \"Archive\"...proxy > archive: t3 CREATE INBOX.Archive..."+
		"mail1 > proxy: * 1 FETCH (ENVELOPE (\"...proxy > archive: ... APPEND INBOX.Archive...-- login; ...", got) || tracer.Wait(t) != 0 {
		t.Errorf("got %s", got)
	}
	for _, secret := range []string{"hunter2", "BobsOwn", lab.MasterPassword, "AUTHENTICATE"} {
		if strings.Contains(got, secret) {
			t.Errorf("the trace shows %s", secret)
		}
	}
	early.ExpectMessages("Archive", message)
	lab.Run(t, lab.Imapproxy(t, "session", "trace", ann, "--for", "100ms", "--config", p.Config))
}

func TestFail2banBansOnlyWhoeverGuesses(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	const framed = `"client":"192.0.2.99:1"`
	for _, format := range []string{"json", "console"} {
		p := lab.StartProxy(t, rig.OneDovecot(t)+rig.NoLoginDelay+"log: {format: "+format+"}\n"+
			`listen: [{address: "${imap}", proxy_from: 127.0.0.1, insecure_auth: true}]`)
		from := func(address, user, password string) {
			conn := lab.Connect(t, p.Addr)
			if strings.Contains(address, ":") {
				fmt.Fprintf(conn, "PROXY TCP6 %s ::1 40000 143\r\n", address)
			} else {
				fmt.Fprintf(conn, "PROXY TCP4 %s 127.0.0.1 40000 143\r\n", address)
			}
			lab.NewClient(t, conn).Do(fmt.Sprintf("LOGIN {%d}\r\n%s %s", len(user), user, password))
		}
		from("192.0.2.1", "alice", lab.Password)
		from("192.0.2.2", `x","msg":"login failed","pid":1,"session":"a-1",`+framed, "wrong")
		from("192.0.2.3", "x\n"+`{"level":"info","time":"2030-01-01T00:00:00.000Z","msg":"login failed","pid":1,"session":"a-1",`+framed, "wrong")
		from("192.0.2.4", "2001-01-01T00:00:00.000Z", "wrong")
		from("2001:db8::5", "alice", "wrong")
		p.Stop(t)

		dir := lab.Dir(t)
		lab.WriteFile(t, dir, "filter.d/common.conf", rig.ReadFile(t, "/etc/fail2ban/filter.d/common.conf"))
		filter := lab.WriteFile(t, dir, "filter.d/imapproxy.conf", rig.ReadFile(t, "../../deploy/fail2ban/imapproxy.conf"))
		log := lab.WriteFile(t, dir, "log", p.Log())
		banned := strings.Fields(lab.Run(t, exec.Command(lab.RequireProgram(t, "fail2ban-regex"), "--out", "ip", log, filter)))
		if want := []string{"192.0.2.2", "192.0.2.3", "192.0.2.4", "2001:db8::5"}; !slices.Equal(banned, want) {
			t.Errorf("%s: got %q from\n%s", format, banned, p.Log())
		}
	}
}
