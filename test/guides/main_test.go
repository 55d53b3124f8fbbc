// Package guides follows each guide in docs/guides. It takes the configuration
// and the commands from the page, and puts in the addresses of real servers.
package guides

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }

// A site is where a reader starts: an empty Consul, a configuration file that
// names it, and an authority that the host trusts.
type site struct {
	*rig.Shell
	t      *testing.T
	consul *lab.Consul
	ca     *lab.CA
	user   string // who stands for Alice on the shared servers
}

const credentials = lab.Credentials + "  cyrus-admin: {user: cyrus, password_file: master.secret}\n"

func newSite(t *testing.T) *site {
	t.Helper()
	t.Parallel()
	s := &site{t: t, consul: lab.StartConsul(t, lab.ConsulOptions{}), ca: lab.NewCA(t), user: lab.NewUser(t)}
	s.Shell = rig.NewShell(t, s.consul.Addr)
	s.write("master.secret", lab.MasterPassword+"\n")
	s.Env = append(s.Env, "SSL_CERT_FILE="+s.ca.File, "IMAPPROXY_CONFIG="+s.configure(credentials))
	return s
}

// configure writes the configuration file of the reader's commands.
func (s *site) configure(sections string) string {
	if !strings.Contains(sections, "listen:") {
		sections += "listen: [{address: '127.0.0.1:0'}]\n"
	}
	return s.write("imapproxy.yaml", sections+s.consulSection())
}

func (s *site) consulSection() string { return "consul: {address: '" + s.consul.Addr + "'}\n" }

func (s *site) write(name, content string) string { return lab.WriteFile(s.t, s.Dir, name, content) }

func (s *site) read(name string) string {
	return strings.TrimSpace(rig.ReadFile(s.t, filepath.Join(s.Dir, name)))
}

func (s *site) put(key, value string) { s.consul.Put(s.t, "imapproxy/"+key, value) }

// serve starts a proxy, with more sections of its configuration.
func (s *site) serve(sections string) *lab.Proxy {
	s.t.Helper()
	return lab.StartProxyWith(s.t, lab.ProxyOptions{
		Config: sections + s.consulSection() + rig.AdminSection, Files: rig.AdminFiles(), Env: []string{"SSL_CERT_FILE=" + s.ca.File},
	})
}

// awaitRoutes waits until a proxy's table has some text among its routes.
func awaitRoutes(t *testing.T, p *lab.Proxy, text string) {
	t.Helper()
	lab.WaitUntil(t, text+" in the proxy's routes", func() bool {
		_, routes := rig.CallAPI(t, p, http.MethodGet, "routes", "Bearer "+rig.AdminToken)
		return strings.Contains(routes, text)
	})
}

func guide(t *testing.T, name string) rig.Page {
	t.Helper()
	// The lab has no such group.
	return rig.ReadPage(t, "guides/"+name+".md").With("chgrp imapproxy", `chgrp "$(id -g)"`)
}

func loginAt(t *testing.T, address, user string) *lab.Client {
	t.Helper()
	c := lab.Dial(t, address)
	c.Login(user, lab.Password)
	return c
}

// only is the users of a server that knows no others.
func only(users ...string) map[string]string {
	passwords := map[string]string{}
	for _, user := range users {
		passwords[user] = lab.Password
	}
	return passwords
}
