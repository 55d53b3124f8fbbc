package compat

import (
	"encoding/base64"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A cluster is two Dovecots, called old and new, and a Consul that starts empty.
type cluster struct {
	rig.Operator
	consul   *lab.Consul
	old, new *lab.Server
}

func newCluster(t *testing.T, options lab.DovecotOptions) *cluster {
	c := &cluster{consul: lab.StartConsul(t, lab.ConsulOptions{}), old: lab.StartDovecot(t, options), new: lab.StartDovecot(t, options)}
	c.Operator = rig.NewOperator(t, fmt.Sprintf("consul: {address: %q}\nstate_dir: state\n", c.consul.Addr))
	return c
}

func (c *cluster) getServer(backend string) *lab.Server {
	return map[string]*lab.Server{"old": c.old, "new": c.new}[backend]
}

// command returns a command of a build for this cluster.
func (c *cluster) command(b build, args ...string) *exec.Cmd {
	return lab.Command(b.binary, append(args, "--config", c.Config)...)
}

func (c *cluster) run(b build, args ...string) string {
	c.Helper()
	return lab.Run(c, c.command(b, args...))
}

// startProxy starts a proxy with a state_dir, which holds the table if that is not empty.
func (c *cluster) startProxy(b build, id, consulAddr, table string) *lab.Proxy {
	c.Helper()
	options := lab.ProxyOptions{Binary: b.binary, Files: rig.AdminFiles()}
	options.Config = rig.AdminSection + fmt.Sprintf("consul: {address: %q, id: %s}\nstate_dir: state\n", consulAddr, id)
	if table != "" {
		options.Files["state/table.json"] = table
	}
	return lab.StartProxyWith(c, options)
}

// importedRoutes has every column, and names that must be escaped in a key.
const importedRoutes = `name,backends,mode,mount,options
user/bob,new,,,
user/carol,old,,,
user/dave@example.net,new old,proxy,,
user/erin,new,,,login_referral
user/frank/Entwürfe/a=2Fb,old,,old/drafts,
user/grace,old,,,
shared/lists,foreign,refer,,
shared@example.net/board,old new,,,replicated
domain/example.com,old new,,,pool
`

// fillTable has a build write a table with every kind of key.
func (c *cluster) fillTable(b build) {
	c.Helper()
	c.consul.Put(c, "imapproxy/settings", "login: {default_domain: example.org}\nnamespaces: {shared: Public}\n")
	c.run(b, "backend", "set", "old", c.old.Addr, "--tls=none", "--master=cluster")
	c.run(b, "backend", "set", "new", c.new.Addr, "--tls=none", "--master=cluster", "--public=new.example.org", "--flavor=other")
	c.run(b, "backend", "set", "foreign", "--public=imap.example.com")
	c.run(b, "backend", "set", "spare", "--service=imap-spare", "--server-name=spare.example.org")
	c.run(b, "backend", "set", "spare", "--weight=2", "--pop3=spare.example.org")
	c.run(b, "backend", "drain", "spare")
	c.run(b, "route", "set", "default", "old")
	c.run(b, "route", "import", lab.WriteFile(c, c.Dir, "routes.csv", importedRoutes))
	c.run(b, "route", "set", "user/alice/Sent Items", "new", "--mode=proxy")
	c.run(b, "route", "set", "user/grace", "new") // It wins over the imported route.
}

// fillMailboxes gives carol three messages to move. The mailboxes get the same
// UIDVALIDITY in every run, so that a journal from one run fits the next.
func (c *cluster) fillMailboxes() (mail []lab.Message) {
	for i, server := range []*lab.Server{c.old, c.new} {
		server.Login(c, "carol").Create("Work")
		for _, mailbox := range []string{"INBOX", "Work"} {
			lab.Run(c, server.Tool("doveadm", "mailbox", "update", "-u", "carol", "--uid-validity", fmt.Sprint(1001+i), mailbox))
		}
	}
	for _, subject := range []string{"first", "second", "third"} {
		m := lab.NewMessage(subject)
		m.Body = "Subject: " + subject + "\r\n\r\nThe same in every run.\r\n"
		mail = append(mail, m)
	}
	c.old.Login(c, "carol").Append("Work", mail...)
	return mail
}

// interruptMove has a build copy a user to the backend new, and fail before the switch.
func (c *cluster) interruptMove(b build, user string, flags ...string) {
	c.Helper()
	c.consul.Put(c, "imapproxy/proxies/silent/host-1", "{}")
	got := lab.Try(c, c.command(b, append([]string{"move", "user/" + user, "new", "--confirm-timeout=50ms"}, flags...)...))
	if !strings.Contains(got.Stderr, "no confirmation from") {
		c.Fatalf("the move did not fail at its hold: %+v", got)
	}
	c.run(b, "proxy", "forget", "silent")
}

// expectMoveResumes removes the first message from the source, and finishes the
// move. Only the journal says that its copy was made by the move, and must go too.
func (c *cluster) expectMoveResumes(mail []lab.Message, flags ...string) {
	c.Helper()
	c.expungeFirst(c.old, "carol")
	c.run(today(c.T), append([]string{"move", "user/carol", "new"}, flags...)...)
	c.new.Login(c, "carol").ExpectMessages("Work", mail[1:]...)
}

var storedValue = regexp.MustCompile(`(?i)("value": ?")([^"]*)`)

func (c *cluster) getAddresses() []string {
	return []string{c.old.Addr, c.new.Addr, c.old.ControlAddr, c.new.ControlAddr}
}

// recordKeys writes Consul's keys to the file name, and the addresses that they hold beside it.
func (c *cluster) recordKeys(r record, name string) {
	r.write(c.T, name, c.consul.CLI(c, "kv", "export", "imapproxy/"))
	r.write(c.T, filepath.Join(filepath.Dir(name), addresses), strings.TrimSpace(strings.Join(c.getAddresses(), "\n"))+"\n")
}

func (c *cluster) importKeys(r record, name string) {
	c.consul.CLI(c, "kv", "import", "@"+lab.WriteFile(c, c.Dir, "keys.json", c.readSample(r, name)))
}

// readSample returns a stored file of a record, with the addresses of this cluster's
// Dovecots in place of those that the release used. Nothing else is changed.
func (c *cluster) readSample(r record, name string) string {
	var replacements []string
	for index, recorded := range strings.Fields(r.read(c.T, filepath.Join(filepath.Dir(name), addresses))) {
		replacements = append(replacements, recorded, c.getAddresses()[index])
	}
	readdress := strings.NewReplacer(replacements...)
	return storedValue.ReplaceAllStringFunc(r.read(c.T, name), func(match string) string {
		parts := storedValue.FindStringSubmatch(match)
		value, err := base64.StdEncoding.DecodeString(parts[2])
		rig.NoError(c.T, err)
		return parts[1] + base64.StdEncoding.EncodeToString([]byte(readdress.Replace(string(value))))
	})
}
