package operations

import (
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A supervisor stands in for systemd's notification socket.
type supervisor struct{ *net.UnixConn }

func newSupervisor(t *testing.T) supervisor {
	t.Helper()
	conn, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: filepath.Join(lab.Dir(t), "notify")})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return supervisor{conn}
}

func (s supervisor) env() []string { return []string{"NOTIFY_SOCKET=" + s.LocalAddr().String()} }

// expect checks all the messages that have come since it was last called.
func (s supervisor) expect(t *testing.T, want ...string) {
	t.Helper()
	const marker = "END"
	go func() {
		if conn, err := net.Dial("unixgram", s.LocalAddr().String()); err == nil {
			_, _ = conn.Write([]byte(marker))
			_ = conn.Close()
		}
	}()
	_ = s.SetReadDeadline(time.Now().Add(lab.Timeout))
	var got []string
	for buffer := make([]byte, 256); ; {
		n, err := s.Read(buffer)
		if err != nil {
			t.Fatal(err)
		}
		if string(buffer[:n]) == marker {
			break
		}
		got = append(got, string(buffer[:n]))
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("systemd was told %q, want %q", got, want)
	}
}

func TestProxyIsReadyOnlyOnceItHasATable(t *testing.T) {
	t.Parallel()
	consul, systemd := lab.StartConsul(t, lab.ConsulOptions{}), newSupervisor(t)
	relay := lab.StartRelay(t, consul.Addr)
	relay.Refuse(true)
	section := strings.Replace(rig.NewSingleBackendCluster(lab.Shared(t, lab.Dovecot1)).Store(t, consul), consul.Addr, relay.Addr, 1)
	p := lab.StartProxyWith(t, lab.ProxyOptions{Config: rig.AdminSection + section, Files: rig.AdminFiles(), Env: systemd.env(), NotReady: true})

	lab.WaitUntil(t, "a failure to be counted", func() bool { return p.Metric(t, "imapproxy_consul_errors_total") > 0 })
	rig.ExpectHTTPStatus(t, p, "/readyz", http.StatusServiceUnavailable)
	for _, path := range []string{"backends", "routes", "locate?user=alice"} {
		expectAPIRefusal(t, p, http.MethodGet, path, http.StatusServiceUnavailable, "no routing table")
	}
	systemd.expect(t)

	relay.Refuse(false)
	p.AwaitLog(t, `"msg":"ready"`)
	rig.ExpectHTTPStatus(t, p, "/readyz", http.StatusOK)
	systemd.expect(t, fmt.Sprint("MAINPID=", p.PID()), "READY=1")
	p.Login(t, lab.NewUser(t)).OK("SELECT INBOX")

	p.Stop(t)
	systemd.expect(t, "STOPPING=1")
}

func TestStopFinishesRunningCommandsAndSaysGoodbye(t *testing.T) {
	t.Parallel()
	user := lab.NewUser(t)
	p := lab.StartProxy(t, rig.OneDovecot(t))
	resting, idling, busy := p.Login(t, user), p.Login(t, user), p.Login(t, user)
	idling.OK("SELECT INBOX")
	idling.Run("C: a IDLE\nS: + ...")
	busy.Create("Late")
	busy.Run("C: a APPEND Late {5}\nS: + ...")

	p.Signal(t, syscall.SIGTERM)
	for _, c := range []*lab.Client{resting, idling} {
		if rest := c.ReadToEnd(); !strings.Contains(rest, "* BYE ") {
			t.Errorf("a session ended with %q, want BYE", rest)
		}
	}
	rig.ExpectHTTPStatus(t, p, "/readyz", http.StatusServiceUnavailable)
	rig.ExpectHTTPStatus(t, p, "/healthz", http.StatusOK)
	if lab.IsListening(p.Addr) {
		t.Error("a stopping proxy still takes connections")
	}

	busy.Run("C: hello\nS: ...\nS: a OK ...\nS: * BYE ...")
	if code := p.Wait(t); code != 0 {
		t.Errorf("exit code %d", code)
	}
	if got := lab.Shared(t, lab.Dovecot1).Login(t, user).Messages("Late"); len(got) != 1 {
		t.Errorf("the backend has %d messages, want the one that was acknowledged", len(got))
	}
}

func TestStopCutsOffWhatOutlastsTheTimeout(t *testing.T) {
	t.Parallel()
	p := lab.StartProxy(t, "shutdown_timeout: 100ms\n"+rig.OneDovecot(t))
	c := p.Login(t, lab.NewUser(t))
	c.Run("C: a APPEND INBOX {5}\nS: + ...")

	p.Stop(t)
	if rest := c.ReadToEnd(); strings.Contains(rest, "a OK") || !strings.Contains(p.Log(), "shutdown_timeout") {
		t.Errorf("the client got %q; want no OK, and a warning in the log", rest)
	}
}

func TestServeLogsThePortsThatItWasGiven(t *testing.T) {
	t.Parallel()
	p := lab.StartProxy(t, `listen: [{address: "127.0.0.1:0"}, {address: "127.0.0.1:0"}]`+"\n"+rig.OneDovecot(t))
	hangUp(t, p, "configuration reloaded")

	found := regexp.MustCompile(`"service":"imap","address":"(.*?)"`).FindAllStringSubmatch(p.Log(), -1)
	if len(found) != 2 || found[0][1] == found[1][1] {
		t.Fatalf("logged %q, want two addresses", found)
	}
	for _, match := range found {
		lab.Dial(t, match[1]).OK("NOOP")
	}
}

func TestExitCodesTellFailuresFromUsageErrors(t *testing.T) {
	t.Parallel()
	dir := lab.Dir(t)
	taken := lab.WriteFile(t, dir, "taken.yaml", `listen: [{address: "`+lab.StartFake(t, lab.Script{}).Addr+`"}]
cluster: {backends: {mail1: `+lab.Entry(lab.FreeAddr(t))+`}, routes: {default: mail1}}`)

	for _, test := range []struct {
		args, says string
		code       int
	}{
		{"serve --config " + taken, "address already in use", 1},
		{"serve --config " + dir + "/absent.yaml", "absent.yaml", 1},
		{"serv", "serve", 2},
		{"serve --confg x", "imapproxy serve --help", 2},
		{"session lst", `unknown command "lst"`, 2},
	} {
		result := lab.Try(t, lab.Imapproxy(t, strings.Fields(test.args)...))
		if result.Code != test.code || !strings.Contains(result.Stderr, test.says) || result.Stdout != "" {
			t.Errorf("%s: %+v, want code %d and %q", test.args, result, test.code, test.says)
		}
	}
}
