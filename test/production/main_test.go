// Package production tests moves, migrations and audits on servers with the settings that sites really have.
package production

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }

// A site is a user on the backend "old", which has a master login and a control entry, as "new" has.
type site struct {
	*rig.LiveCluster
	from, to *lab.Server
}

func newSite(t *testing.T, from, to *lab.Server) site {
	t.Helper()
	s := site{rig.NewLiveCluster(t, lab.SharedConsul(t), nil), from, to}
	s.addBackend("old", from)
	s.addBackend("new", to)
	return s
}

func (s site) addBackend(name string, server *lab.Server) {
	fields := []string{"master: cluster", server.Control()}
	if server.Sieve != "" {
		fields = append(fields, fmt.Sprintf("sieve: {address: %q}", server.Sieve))
	}
	s.Put("backends/"+name, server.Entry(fields...))
	server.AddUser(s.T, s.User, lab.Password)
	server.Login(s.T, s.User).OK("EXAMINE INBOX")
}

func (s site) onOld() *lab.Client { return s.from.Login(s.T, s.User) }
func (s site) onNew() *lab.Client { return s.to.Login(s.T, s.User) }

// expectBoth expects the same exit code and text from a dry run, which must change no listing, and from the move.
func (s site) expectBoth(code int, expected string, flags ...string) {
	s.Helper()
	before := s.onNew().Names(`LIST "" *`)
	s.Move("", code, expected, append(flags, "--dry-run")...)
	rig.ExpectNames(s.T, s.onNew(), `LIST "" *`, before...)
	s.Move("", code, expected, flags...)
}

// startDovecot starts a Dovecot 2.3 with a control interface, whose extra configuration is given.
func startDovecot(t *testing.T, options lab.DovecotOptions) *lab.Server {
	t.Helper()
	options.Debian, options.Control = lab.Debian12, true
	return lab.StartDovecot(t, options)
}

func sharedDovecot(t *testing.T) *lab.Server { return lab.Shared(t, lab.DefaultDebian().Dovecot()) }
func sharedCyrus(t *testing.T) *lab.Server   { return lab.Shared(t, lab.DefaultDebian().Cyrus()) }

func getHome(server *lab.Server, user string) string {
	return filepath.Join(filepath.Dir(server.Config), "mail", user)
}

// renameMaildir gives a mailbox a name that CREATE would refuse.
func renameMaildir(t *testing.T, server *lab.Server, user, from, to string) {
	t.Helper()
	maildir := filepath.Join(getHome(server, user), "Maildir")
	if err := os.Rename(filepath.Join(maildir, from), filepath.Join(maildir, to)); err != nil {
		t.Fatal(err)
	}
}

// skipUIDs raises the next UID of a mailbox by count.
func skipUIDs(c *lab.Client, mailbox string, count int) {
	body := lab.NewMessage("skipped").Body
	c.OK("APPEND " + mailbox + strings.Repeat(fmt.Sprintf(" (\\Deleted) {%d+}\r\n%s", len(body), body), count))
	c.OK("SELECT " + mailbox)
	c.OK("CLOSE")
}

func getStatus(c *lab.Client, mailbox, item string) string {
	return strings.Join(c.OK("STATUS "+mailbox+" ("+item+")").Untagged, "")
}
