package operations

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const withPIDFile = "pid_file: imapproxy.pid\n"

// upgradeProcess sends SIGUSR2 to the process that serves, and returns its successor.
func upgradeProcess(t *testing.T, p *lab.Proxy) int {
	t.Helper()
	p.AwaitLog(t, `"msg":"ready"`)
	old := servingPID(t, p)
	if err := syscall.Kill(old, syscall.SIGUSR2); err != nil {
		t.Fatal(err)
	}
	p.AwaitLog(t, fmt.Sprintf(`"msg":"draining","pid":%d,`, old))
	successor := servingPID(t, p)
	p.AwaitLog(t, fmt.Sprintf(`"msg":"ready","pid":%d,`, successor))
	return successor
}

func servingPID(t *testing.T, p *lab.Proxy) int {
	t.Helper()
	pid, err := strconv.Atoi(rig.ReadFile(t, filepath.Join(p.Dir, "imapproxy.pid")))
	if err != nil {
		t.Fatal(err)
	}
	return pid
}

// keepConnecting opens one connection after another. The function that it
// returns stops it, and reports the first that was not greeted.
func keepConnecting(addr string) func() error {
	const most = 2000
	stop, result := make(chan struct{}), make(chan error, 1)
	connect := func() error {
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			return err
		}
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(lab.Timeout))
		if greeting, err := bufio.NewReader(conn).ReadString('\n'); !strings.HasPrefix(greeting, "* OK") {
			return fmt.Errorf("greeted with %q: %w", greeting, err)
		}
		return nil
	}
	go func() {
		defer close(result)
		for range most {
			if err := connect(); err != nil {
				result <- err
				return
			}
			select {
			case <-stop:
				return
			case <-time.After(time.Millisecond):
			}
		}
	}()
	return func() error {
		close(stop)
		return <-result
	}
}

func TestUpgradeRefusesNobodyAndLetsOldSessionsFinish(t *testing.T) {
	t.Parallel()
	home, archive, user := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2), lab.NewUser(t)
	agent, systemd := lab.StartConsul(t, lab.ConsulOptions{}), newSupervisor(t)
	cluster := rig.NewSingleBackendCluster(home)
	cluster.Backends["archive"] = archive.Entry()
	p := lab.StartProxyWith(t, lab.ProxyOptions{Config: rig.AdminSection + withPIDFile + cluster.Store(t, agent), Files: rig.AdminFiles(), Env: systemd.env()})
	old := p.Login(t, user)

	firstRefusal := keepConnecting(p.Addr)
	successor := upgradeProcess(t, p)
	if err := firstRefusal(); err != nil {
		t.Errorf("during the upgrade: %v", err)
	}
	if got := rig.GetAPI[apiStatus](t, p, "status").PID; got != successor || successor == p.PID() {
		t.Errorf("process %d answers; the old one is %d and the new one %d", got, p.PID(), successor)
	}
	fresh := p.Login(t, user)
	awaitSessions := func(want float64) {
		lab.WaitUntil(t, fmt.Sprint(want, " sessions in the metrics"), func() bool { return p.Metric(t, "imapproxy_sessions") == want })
	}
	awaitSessions(2)

	holding := rig.HoldSubtree(t, agent.URL(), agent.Token, "user/"+user+"/Archive")
	if want := []int{min(p.PID(), successor), max(p.PID(), successor)}; !slices.Equal(holding, want) {
		t.Errorf("processes %v confirmed a hold, want %v", holding, want)
	}

	// Only a process that still follows Consul can find this mailbox.
	archive.Login(t, user).Create("Archive")
	agent.Put(t, "imapproxy/routes/user/"+user+"/Archive", "archive")
	lab.WaitUntil(t, "the old session to follow the route", func() bool { return old.Do("STATUS Archive (MESSAGES)").Status == "OK" })

	old.OK("LOGOUT")
	if code := p.Wait(t); code != 0 {
		t.Errorf("the old process exited with %d", code)
	}
	awaitSessions(1)
	fresh.OK("SELECT Archive")
	rig.ExpectHTTPStatus(t, p, "/readyz", http.StatusOK)
	systemd.expect(t, fmt.Sprint("MAINPID=", p.PID()), "READY=1", fmt.Sprint("MAINPID=", successor), "READY=1")
}

func TestFailedUpgradeLeavesTheOldProcessServing(t *testing.T) {
	t.Parallel()
	p := lab.StartProxy(t, withPIDFile+rig.OneDovecot(t))
	c := p.Login(t, lab.NewUser(t))

	// The new process gets as far as the old one's sockets.
	p.Rewrite(t, `listen: [{address: "${imap}"}, {address: "`+lab.Shared(t, lab.Dovecot1).Addr+`"}]`+"\n"+withPIDFile+rig.OneDovecot(t))
	p.Signal(t, syscall.SIGUSR2)
	p.AwaitLog(t, "the upgrade failed")
	c.OK("NOOP")
	p.Login(t, lab.NewUser(t)).OK("SELECT INBOX")

	p.Rewrite(t, withPIDFile+rig.OneDovecot(t))
	upgradeProcess(t, p)
	p.Login(t, lab.NewUser(t)).OK("SELECT INBOX")
}

func TestOldSessionsEndAtTheUpgradeTimeout(t *testing.T) {
	t.Parallel()
	p := lab.StartProxy(t, withPIDFile+"upgrade_timeout: 100ms\n"+rig.OneDovecot(t))
	c := p.Login(t, lab.NewUser(t))

	upgradeProcess(t, p)
	if rest := c.ReadToEnd(); !strings.HasPrefix(rest, "* BYE ") || p.Wait(t) != 0 {
		t.Errorf("the session ended with %q, want BYE and a clean exit", rest)
	}
	upgradeProcess(t, p)
	p.Login(t, lab.NewUser(t)).OK("SELECT INBOX")
}

func TestUpgradeReopensAListenerThatAReloadClosed(t *testing.T) {
	t.Parallel()
	both := `listen: [{address: "${imap}"}, {address: "${second}"}]` + "\n" + withPIDFile + rig.OneDovecot(t)
	p := lab.StartProxy(t, both)
	p.Rewrite(t, withPIDFile+rig.OneDovecot(t))
	hangUp(t, p, "configuration reloaded")

	p.Rewrite(t, both)
	upgradeProcess(t, p)
	lab.Dial(t, p.AddrOf("second")).OK("NOOP")
}

func TestOldSessionsCommandsAreCountedAfterUpgrade(t *testing.T) {
	t.Parallel()
	p := lab.StartProxy(t, withPIDFile+rig.OneDovecot(t))
	old := p.Login(t, lab.NewUser(t))
	old.OK("SELECT INBOX")
	old.OK("CHECK")
	awaitCount := func(expected float64) {
		lab.WaitUntil(t, fmt.Sprint(expected, " CHECK commands in the metrics"), func() bool {
			return p.Metric(t, "imapproxy_commands_total", `command="CHECK"`) == expected &&
				p.Metric(t, "imapproxy_command_duration_seconds_bucket", `command="CHECK"`, `le="60"`) == expected
		})
	}
	upgradeProcess(t, p)
	old.OK("CHECK")
	old.OK("CHECK")
	awaitCount(2)
	fresh := p.Login(t, lab.NewUser(t))
	fresh.OK("SELECT INBOX")
	fresh.OK("CHECK")
	old.OK("CHECK")
	old.OK("LOGOUT")
	p.Wait(t)
	awaitCount(4)
}

func TestMainPIDReturnsAfterUpgradeFailsOnPIDFile(t *testing.T) {
	t.Parallel()
	systemd := newSupervisor(t)
	p := lab.StartProxyWith(t, lab.ProxyOptions{Config: withPIDFile + rig.OneDovecot(t), Env: systemd.env()})
	p.AwaitLog(t, `"msg":"ready"`)
	mainPID := fmt.Sprint("MAINPID=", p.PID())
	systemd.expect(t, mainPID, "READY=1")

	p.Rewrite(t, "pid_file: missing/imapproxy.pid\n"+rig.OneDovecot(t))
	p.Signal(t, syscall.SIGUSR2)
	p.AwaitLog(t, "the upgrade failed")
	successor := regexp.MustCompile(`"msg":"stopped","pid":(\d+)`).FindStringSubmatch(p.Log())
	if successor == nil {
		t.Fatal("the successor has not logged its end")
	}
	systemd.expect(t, "MAINPID="+successor[1], mainPID, mainPID)
}
