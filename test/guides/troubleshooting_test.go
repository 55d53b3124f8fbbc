package guides

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A fault is brought about, and returns what its heading on the page should show.
type fault func(t *testing.T, s *site) string

var faults = map[string]fault{
	"The proxy refuses its file": func(_ *testing.T, s *site) string {
		s.configure("listen: [{address: '127.0.0.1:0', tls: ssl}]\n")
		return s.Run("imapproxy serve", 1)
	},
	"The proxy never becomes ready": func(t *testing.T, _ *site) string {
		p := lab.StartProxyWith(t, lab.ProxyOptions{Config: "consul: {address: '" + lab.FreeAddr(t) + "'}", NotReady: true})
		p.AwaitLog(t, "Consul")
		return tryLogin(lab.Dial(t, p.Addr), lab.Password) + p.Log()
	},
	"A command may not change the table": func(t *testing.T, s *site) string {
		s.useACLs(func(c *lab.Consul) string { return c.NewToken(t, rig.ReadFile(t, "../../deploy/consul/proxy.hcl")) })
		return s.Run("imapproxy route set user/alice mail2", 1)
	},
	"Passwords are refused without TLS": func(t *testing.T, s *site) string {
		s.everyoneOn(lab.Shared(t, lab.Dovecot1).Entry())
		conn := lab.Connect(t, s.serve(`listen: [{address: "${imap}", proxy_from: [127.0.0.1]}]`+"\n").Addr)
		_, err := conn.Write([]byte("PROXY TCP4 192.0.2.1 192.0.2.2 50000 143\r\n"))
		rig.NoError(t, err)
		return tryLogin(lab.NewClient(t, conn), lab.Password)
	},
	"The right password is refused": func(t *testing.T, s *site) string {
		s.everyoneOn(lab.Shared(t, lab.Dovecot1).Entry())
		return tryLogin(lab.Dial(t, s.serve(rig.NoLoginDelay).Addr), "only-on-the-old-backend")
	},
	"The server is said to be unavailable": func(t *testing.T, s *site) string {
		s.put("backends/mail1", lab.Shared(t, lab.Dovecot1).Entry())
		s.put("routes/user/bob", "mail1")
		said := tryLogin(lab.Dial(t, s.serve("").Addr), lab.Password) + s.Run("imapproxy check", 0)
		for _, server := range []string{
			lab.FreeAddr(t), lab.Shared(t, lab.Dovecot1).Addr, lab.StartDovecot(t, lab.DovecotOptions{Certificate: lab.NewCA(t).Issue(t)}).Addr,
		} {
			s.everyoneOn("{address: '" + server + "'}")
			said += s.Run("imapproxy check", 1)
		}
		return said
	},
	"Everybody's logins are slow": func(t *testing.T, s *site) string {
		s.everyoneOn(lab.Shared(t, lab.Dovecot1).Entry("forward: none"))
		return s.Run("imapproxy check", 0)
	},
	"An account or a folder is empty": func(t *testing.T, s *site) string {
		s.twoBackends()
		s.put("routes/user/"+s.user, "mail2")
		return s.Run(guide(t, "troubleshooting").Under("An account or a folder is empty").With("alice", s.user).Script(), 1)
	},
	"Folders on another backend are missing": func(t *testing.T, s *site) string {
		s.everyoneOn(lab.StartDovecot(t, lab.DovecotOptions{Debian: lab.Debian12, MasterRights: true}).Entry("master: cluster"))
		return s.Run("imapproxy check --user "+s.user, 1)
	},
	"Incoming mail stays in the queue": func(t *testing.T, s *site) string {
		s.everyoneOn(lab.Shared(t, lab.Dovecot1).Entry())
		p := s.serve(rig.AllProtocols)
		return rig.Deliver(t, rig.DialLMTP(t, p.AddrOf("lmtp")), "", "alice")[0] + s.Run("imapproxy check --config "+p.Config, 0)
	},
	"A move waits for a proxy, and gives up": func(t *testing.T, s *site) string {
		s.twoBackends()
		lab.StartProxy(t, "consul: {id: proxy2, address: '"+s.consul.Addr+"'}").Kill()
		return s.Run("imapproxy move user/"+s.user+" mail2 --confirm-timeout 200ms", 1)
	},
	"A move refuses to start under Consul's ACLs": func(_ *testing.T, s *site) string {
		s.useACLs(func(c *lab.Consul) string { return c.Token })
		return s.Run("imapproxy move user/"+s.user+" mail2", 1)
	},
	"Clients download everything again": func(_ *testing.T, s *site) string {
		s.twoBackends()
		return s.Run("imapproxy move user/"+s.user+" mail2 --dry-run", 0)
	},
}

func TestTroubleshootingShowsTheRealMessages(t *testing.T) {
	t.Parallel()
	for symptom, bringAbout := range faults {
		t.Run(symptom, func(t *testing.T) {
			s := newSite(t)
			guide(t, "troubleshooting").Under(symptom).With("alice", s.user).ExpectOutput(bringAbout(t, s))
		})
	}
}

func tryLogin(c *lab.Client, password string) string {
	reply := c.Do("LOGIN alice " + password)
	return reply.Status + " " + reply.Text + "\n"
}

func (s *site) everyoneOn(entry string) {
	s.put("backends/mail1", entry)
	s.put("routes/default", "mail1")
}

// twoBackends puts the user, with some mail, on the first.
func (s *site) twoBackends() {
	mail1 := lab.Shared(s.t, lab.Dovecot1)
	mail1.Login(s.t, s.user).Append("INBOX", lab.NewMessage("hello"))
	s.everyoneOn(mail1.Entry("master: cluster"))
	s.put("backends/mail2", lab.Shared(s.t, lab.Dovecot2).Entry("master: cluster"))
}

// useACLs goes over to a Consul that has them, with two backends.
func (s *site) useACLs(token func(*lab.Consul) string) {
	s.consul = lab.StartConsul(s.t, lab.ConsulOptions{ACL: true})
	s.configure(credentials)
	s.Env = append(s.Env, "CONSUL_HTTP_TOKEN="+token(s.consul))
	s.twoBackends()
}
