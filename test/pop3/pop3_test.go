package pop3

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func login(t *testing.T, address, user string) *lab.Client {
	t.Helper()
	c := lab.Dial(t, address)
	c.Run("C: USER " + user + "\nS: +OK...\nC: PASS pass\nS: +OK...")
	return c
}

func TestAClientCannotTellTheProxyFromItsServer(t *testing.T) {
	rig.OnBothProducts(t, func(t *testing.T, server *lab.Server, p *lab.Proxy, user string) {
		dotted := lab.NewMessage("dots")
		dotted.Body += ".\r\n..\r\n" + strings.Repeat(".+OK Grüße\r\n", 50_000)
		server.Login(t, user).Append("INBOX", dotted, lab.NewMessage("small"))
		transcript := func(address string) string {
			c := login(t, address, user)
			c.Send("STAT\r\nLIST\r\nlist 2\r\nUIDL\r\nUIDL 1\r\nRETR 1\r\nRETR 9\r\nTOP 2 0\r\nDELE 1\r\nRETR 1\r\nRSET\r\nNOOP\r\nQUIT\r\n")
			return c.ReadToEnd()
		}
		if direct, proxied := transcript(server.POP3), transcript(p.AddrOf("pop3")); direct != proxied || len(direct) < len(dotted.Body) {
			t.Errorf("directly %.1000q\nproxied %.1000q", direct, proxied)
		}
	})
}

func TestFetchmailDrainsTheInbox(t *testing.T) {
	rig.OnBothProducts(t, func(t *testing.T, server *lab.Server, p *lab.Proxy, user string) {
		owner, dir := server.Login(t, user), lab.Dir(t)
		owner.Append("INBOX", lab.NewMessage("first"), lab.NewMessage("second"))
		config := lab.WriteFile(t, dir, "fetchmailrc", fmt.Sprintf("poll 127.0.0.1 service %s protocol POP3 uidl auth password\n"+
			`user %q password "pass" sslproto "" mda "cat >> %s/delivered"`+"\n", lab.Port(p.AddrOf("pop3")), user, dir))
		rig.NoError(t, os.Chmod(config, 0o600))
		fetchmail := exec.Command(lab.RequireProgram(t, "fetchmail"), "--fetchmailrc", config, "--pidfile", dir+"/pid", "--idfile", dir+"/ids", "--nosyslog")
		lab.Run(t, fetchmail)
		if got := rig.ReadFile(t, filepath.Join(dir, "delivered")); !lab.Match("...about first...about second...", got) {
			t.Errorf("got %s", got)
		}
		owner.ExpectMessages("INBOX")
	})
}

func TestOnlyAWrongPasswordLooksLikeOne(t *testing.T) {
	rig.OnBothProducts(t, func(t *testing.T, server *lab.Server, p *lab.Proxy, user string) {
		c := lab.Dial(t, p.AddrOf("pop3"))
		c.Set("user", user)
		c.Set("plain", base64.StdEncoding.EncodeToString([]byte("\x00"+strings.ToUpper(user)+"\x00pass")))
		c.Run(`
			C: STAT
			S: -ERR ...
			C: USER ${user}
			C: PASS hunter2
			S: +OK
			S: -ERR [AUTH] Authentication failed
			C: AUTH PLAIN
			S: +...
			C: ${plain}
			S: +OK ...
			C: USER ${user}
			S: -ERR Unknown command
		`)
		if strings.Contains(p.Log(), "hunter2") {
			t.Error("the password was logged")
		}
		down := lab.Cluster{Backends: map[string]string{"home": server.Entry(fmt.Sprintf("pop3: {address: %q}", lab.FreeAddr(t)))}, Routes: map[string]string{"user/alice": "home"}}
		c = lab.Dial(t, lab.StartProxy(t, down.YAML()+rig.AllProtocols+rig.NoLoginDelay).AddrOf("pop3"))
		for _, name := range []string{"alice", "unrouted"} {
			c.Run("C: USER " + name + "\nC: PASS pass\nS: +OK\nS: -ERR [SYS/TEMP] ...")
		}
	})
}

func TestNoPasswordIsTakenInTheClearFromAfar(t *testing.T) {
	t.Parallel()
	p := lab.StartProxy(t, rig.OneDovecot(t)+`listen: [{address: "${pop3}", protocol: pop3, proxy_from: 127.0.0.1}]`)
	conn := lab.Connect(t, p.AddrOf("pop3"))
	fmt.Fprint(conn, "PROXY TCP4 192.0.2.7 127.0.0.1 40000 110\r\nCAPA\r\nUSER alice\r\nAUTH PLAIN\r\nQUIT\r\n")
	if got := lab.NewClient(t, conn).ReadToEnd(); strings.Contains(got, "SASL") || strings.Count(got, "only over TLS") != 2 {
		t.Errorf("got %s", got)
	}
}

func TestASessionIsListedAndAKickDeletesNothing(t *testing.T) {
	rig.OnBothProducts(t, func(t *testing.T, server *lab.Server, p *lab.Proxy, user string) {
		message := lab.NewMessage("kept")
		server.Login(t, user).Append("INBOX", message)
		c := login(t, p.AddrOf("pop3"), user)
		c.Run("C: DELE 1\nS: +OK...")
		listed := rig.GetAPI[struct {
			Sessions []struct{ ID, Protocol, Home string }
		}](t, p, "sessions?user="+user).Sessions
		if len(listed) != 1 || listed[0].Protocol != "pop3" || listed[0].Home != "home" {
			t.Fatalf("got %+v", listed)
		}
		rig.CallAPI(t, p, http.MethodDelete, "sessions/"+listed[0].ID, "Bearer "+rig.AdminToken)
		if last := c.ReadToEnd(); !strings.HasPrefix(last, "-ERR") {
			t.Errorf("got %q", last)
		}
		server.Login(t, user).ExpectMessages("INBOX", message)
	})
}

func TestAMoveSaysThatUIDLsChangeAndDeletesNothingWithoutAQuit(t *testing.T) {
	t.Parallel()
	from, to := lab.Shared(t, lab.DovecotEndpoints1), lab.Shared(t, lab.CyrusEndpoints)
	c, message := rig.NewLiveClusterWithEndpoints(t, from, to), lab.NewMessage("kept")
	from.Login(t, c.User).Append("INBOX", message)
	address := c.StartProxy("proxy", rig.AllProtocols).AddrOf("pop3")
	idle, quitting := login(t, address, c.User), login(t, address, c.User)
	idle.Run("C: DELE 1\nS: +OK...")
	quitting.Run("C: DELE 1\nS: +OK...")

	c.Move("", 1, "...--accept-loss uidls uidls: the POP3 UIDLs will change...", "--dry-run")
	_, finish := c.PauseMove("--accept-loss=uidls")
	c.AwaitConfirmed(1)
	quitting.Send("QUIT\r\n")
	finish(0)
	for _, client := range []*lab.Client{idle, quitting} {
		if last := client.ReadToEnd(); !strings.HasPrefix(last, "-ERR [SYS/TEMP] "+rig.MovedByeText) {
			t.Errorf("got %q", last)
		}
	}
	from.Login(t, c.User).ExpectMessages("INBOX", message)
	login(t, address, c.User).Run("C: STAT\nS: +OK 1 ...\nC: DELE 1\nS: +OK...\nC: QUIT\nS: +OK...")
	to.Login(t, c.User).ExpectMessages("INBOX")
}

func TestAMoveWithACopierComparesTheUIDLs(t *testing.T) {
	t.Parallel()
	from, to := lab.Shared(t, lab.DovecotEndpoints1), lab.Shared(t, lab.CyrusEndpoints)
	c, message := rig.NewLiveClusterWithEndpoints(t, from, to), lab.NewMessage("copied by other means")
	from.Login(t, c.User).Append("INBOX", message)
	to.Login(t, c.User).Append("INBOX", message)
	c.Move("", 1, "...--accept-loss uidls uidls: the POP3 UIDLs of 1 messages will change...", "--with", "true")
	c.Move("", 0, "...the POP3 UIDLs of 1 messages will change...Holding...", "--with", "true", "--accept-loss=uidls")
}

func TestAHoldThatLastsEndsTheSessionRatherThanRefuseRSET(t *testing.T) {
	t.Parallel()
	from := lab.Shared(t, lab.DovecotEndpoints1)
	c, message := rig.NewLiveClusterWithEndpoints(t, from, lab.Shared(t, lab.DovecotEndpoints2)), lab.NewMessage("kept")
	from.Login(t, c.User).Append("INBOX", message)
	client := login(t, c.StartProxy("proxy", rig.AllProtocols, "limits: {hold_timeout: 200ms}\n").AddrOf("pop3"), c.User)
	client.Run("C: DELE 1\nS: +OK...")
	_, finish := c.PauseMove("--accept-loss=uidls")
	c.AwaitConfirmed(1)
	client.Run("C: RSET\nS: -ERR [SYS/TEMP] ...")
	client.ReadToEnd()
	finish(0)
	from.Login(t, c.User).ExpectMessages("INBOX", message)
}
