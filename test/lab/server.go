package lab

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// A Server is a real Dovecot, Cyrus or Courier.
type Server struct {
	Addr           string // plain text; offers STARTTLS if the server has a certificate
	TLSAddr        string // implicit TLS, if the server has a certificate
	ControlAddr    string // doveadm's HTTP API, if the server is a Dovecot with Control
	SubmissionAddr string // if the server is a Dovecot with Relay
	Config         string // the path of dovecot.conf or imapd.conf, for the server's own tools
	Debian         Debian // whose packages it comes from
	Endpoints             // if its options ask for them

	// How the server encodes names for an ordinary user.
	Delimiter, Personal, OtherUsers, Shared string

	dir      string
	cyrus    bool
	courier  bool
	args     []string
	accounts *accounts
	log      buffer
	process  *Process
	cleanups []func()
}

// newServer reserves what any server needs. The caller must close it.
func newServer(name string, users map[string]string, withTLS bool) (*Server, error) {
	s := new(Server)
	var err error
	if s.dir, err = workspaceDir(name); err != nil {
		return s, err
	}
	s.cleanups = append(s.cleanups, func() { _ = os.RemoveAll(s.dir) })
	if s.accounts, err = newAccounts(filepath.Join(s.dir, "users"), users); err != nil {
		return s, err
	}
	if s.Addr, err = s.reserveAddr(); err == nil && withTLS {
		s.TLSAddr, err = s.reserveAddr()
	}
	return s, err
}

func (s *Server) reserveAddr() (string, error) {
	port, err := reservePort()
	if err != nil {
		return "", err
	}
	s.cleanups = append(s.cleanups, func() { releasePort(port) })
	return loopback(port), nil
}

// bindToTest hands a server, whose start may have failed, to a test.
func (s *Server) bindToTest(t testing.TB, startErr error) *Server {
	t.Helper()
	t.Cleanup(s.close)
	must(t, startErr)
	showOnFailure(t, "log of the backend at "+s.Addr, s.Log)
	return s
}

func (s *Server) close() {
	s.Kill()
	for _, cleanup := range s.cleanups {
		cleanup()
	}
}

// Start starts the server again, with its addresses and its mail, after Stop or Kill.
func (s *Server) Start(t testing.TB) {
	t.Helper()
	must(t, s.start())
}

func (s *Server) start() (err error) {
	if s.process, err = spawn(exec.Command(s.args[0], s.args[1:]...), &s.log); err != nil {
		return err
	}
	return s.process.await(s.sendsGreeting)
}

func (s *Server) sendsGreeting() bool {
	conn, err := net.Dial("tcp", s.Addr)
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(5 * time.Second))
	greeting, _ := bufio.NewReader(conn).ReadString('\n')
	return strings.HasPrefix(greeting, "* OK [CAPABILITY")
}

// stopTimeout is how long a server may take to stop before it is killed.
const stopTimeout = 10 * time.Second

// Stop stops the server as an init system would: with SIGTERM, and after stopTimeout with SIGKILL.
func (s *Server) Stop(t testing.TB) {
	t.Helper()
	// Cyrus's master waits for its children, and signals each only once. One that is about to block can miss that.
	deadline := time.Now().Add(stopTimeout)
	poll(func() bool {
		_ = syscall.Kill(-s.process.cmd.SysProcAttr.Pgid, syscall.SIGTERM)
		return s.process.Exited() || time.Now().After(deadline)
	})
	if s.process.Exited() {
		s.process.Wait(t) // It drains the output.
	} else {
		t.Logf("%s has ignored SIGTERM for %v, and is killed", s.process.cmd.Path, stopTimeout)
	}
	s.Kill()
}

// Kill ends the server and all its sessions at once, as a crash would.
func (s *Server) Kill() {
	if s.process != nil {
		s.process.Kill()
		poll(func() bool { return !IsListening(s.Addr) }) // its children hold the socket too
	}
}

// Log returns Dovecot's log. Cyrus writes most of its own to syslog.
func (s *Server) Log() string { return s.log.String() }

// AddUser makes a login known to this server alone.
func (s *Server) AddUser(t testing.TB, name, password string) {
	t.Helper()
	must(t, s.accounts.add(name, password))
}

// Entry returns the server's entry for a cluster's backends, without TLS, and
// with any more fields, such as "master: cluster".
func (s *Server) Entry(fields ...string) string { return Entry(s.Addr, fields...) }

// Control returns the field "control: ..." for [Server.Entry]. It names
// credentials from [Credentials].
func (s *Server) Control() string {
	if s.courier {
		return "forward: none" // It has no such interface.
	} else if s.cyrus {
		return "control: {credentials: cyrus}"
	}
	return fmt.Sprintf(`control: {credentials: doveadm, url: "http://%s"}`, s.ControlAddr)
}

// Login opens a session as the user. It works whatever the user's password is.
func (s *Server) Login(t testing.TB, user string) *Client {
	t.Helper()
	c := Dial(t, s.Addr)
	if s.courier {
		password, _ := s.passwordOf(user)
		c.Login(user, password)
		return c
	}
	c.OK("AUTHENTICATE PLAIN " + Plain(user, Master, MasterPassword))
	c.Set("user", user)
	return c
}

// CreateShared makes a shared mailbox in which everyone has every right. The
// name has no prefix, and the result is the name that users see on this server.
func (s *Server) CreateShared(t testing.TB, name string) string {
	t.Helper()
	c := Dial(t, s.Addr)
	defer c.Close()
	if s.cyrus {
		c.Login(Admin, MasterPassword)
		c.OK("CREATE " + Quote(name))
		c.OK("SETACL " + Quote(name) + " anyone lrswipkxtea")
	} else {
		c.OK("AUTHENTICATE PLAIN " + Plain("alice", Master, MasterPassword))
		// Dovecot says ALREADYEXISTS if another test's session comes upon the mailbox while it is being made.
		if reply := c.Do("CREATE " + Quote(s.Shared+name)); reply.Status != "OK" && !strings.HasPrefix(reply.Text, "[ALREADYEXISTS]") {
			t.Fatalf("cannot create %s: %s", s.Shared+name, reply)
		}
	}
	return s.Shared + name
}

// BackUp kills the server, copies its mail and starts it again. restore kills it, and starts it with that copy.
func (s *Server) BackUp(t testing.TB) (restore func()) {
	t.Helper()
	backup, names := Dir(t), []string{"mail", "public"}
	if s.cyrus {
		names = []string{"state", "spool", "sieve"}
	}
	replace := func(from, to string) {
		for _, name := range names {
			must(t, os.RemoveAll(filepath.Join(to, name)))
			Run(t, exec.Command("cp", "-a", filepath.Join(from, name), to))
		}
		s.Start(t)
	}
	s.Kill()
	replace(s.dir, backup)
	return func() {
		s.Kill()
		replace(backup, s.dir)
	}
}

// PID returns the ID of the server's master process.
func (s *Server) PID() int { return s.process.PID() }
