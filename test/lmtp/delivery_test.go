package lmtp

import (
	"crypto/tls"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func expectCodes(t *testing.T, replies []string, codes ...string) {
	t.Helper()
	for i, code := range codes {
		if !strings.HasPrefix(replies[i], code) {
			t.Errorf("recipient %d got %q, want %s", i+1, replies[i], code)
		}
	}
}

// A site has one user on Dovecot and one on Cyrus. The proxy reaches Cyrus's LMTP through a relay.
type site struct {
	lab.Cluster
	dovecot, cyrus *lab.Server
	ann, cy        string
	relay          *lab.Relay
}

func newSite(t *testing.T) *site {
	t.Parallel()
	s := &site{dovecot: lab.Shared(t, lab.DovecotEndpoints1), cyrus: lab.Shared(t, lab.CyrusEndpoints), ann: lab.NewUser(t), cy: lab.NewUser(t)}
	s.cyrus.Login(t, s.cy).OK("SELECT INBOX")
	s.relay = lab.StartRelay(t, s.cyrus.LMTP)
	s.Backends = map[string]string{"dovecot": rig.WithEndpoints(s.dovecot), "cyrus": s.cyrus.Entry(fmt.Sprintf("lmtp: {address: %q}", s.relay.Addr))}
	s.Routes = map[string]string{"user/" + s.ann: "dovecot", "user/" + s.cy: "cyrus"}
	return s
}

func (s *site) start(t *testing.T, more string) (*lab.Proxy, *lab.Client) {
	p := lab.StartProxy(t, s.YAML()+rig.AllProtocols+more)
	return p, rig.DialLMTP(t, p.AddrOf("lmtp"))
}

func TestEachRecipientGetsTheirOwnBackendsAnswer(t *testing.T) {
	s := newSite(t)
	s.Routes["user/nobody"] = "cyrus"
	p, c := s.start(t, "")
	first := lab.NewMessage("dots").Body + ".\r\n..\r\n.MAIL FROM:<x>\r\n" + strings.Repeat("Grüße, and a long line of text.\r\n", 20_000)
	expectCodes(t, rig.Deliver(t, c, first, strings.ToUpper(s.ann), "nobody", "unrouted", s.cy), "250", "550", "451", "250")
	second := lab.NewMessage("on the same connections").Body
	expectCodes(t, rig.Deliver(t, c, second, s.cy, s.ann), "250", "250")
	rig.ExpectDelivered(t, s.dovecot.Login(t, s.ann), "INBOX", first, second)
	rig.ExpectDelivered(t, s.cyrus.Login(t, s.cy), "INBOX", first, second)
	for result, want := range map[string]float64{"delivered": 4, "rejected": 1, "deferred": 1} {
		if got := p.Metric(t, "imapproxy_deliveries_total", `result="`+result+`"`); got != want {
			t.Errorf("%v were %s", got, result)
		}
	}
}

func TestACyrusHomeFilesADetailOnlyIfAnyoneMayPostThere(t *testing.T) {
	s := newSite(t)
	s.Backends["cyrus"], s.Backends["side"] = rig.WithEndpoints(s.cyrus), lab.Shared(t, lab.CyrusAlt).Entry("master: cluster")
	s.Routes["user/"+s.cy+"/Lists"] = "side"
	lab.Shared(t, lab.CyrusAlt).Login(t, s.cy).OK("SELECT INBOX")
	p, c := s.start(t, "")
	user, closed, open, revoked := p.Login(t, s.cy), lab.NewMessage("closed").Body, lab.NewMessage("open").Body, lab.NewMessage("revoked").Body
	user.Create("Lists")
	expectCodes(t, rig.Deliver(t, c, closed, s.cy+"+Lists"), "250")
	user.OK("SETACL Lists anyone p")
	expectCodes(t, rig.Deliver(t, c, open, s.cy+"+Lists"), "250")
	user.OK("DELETEACL Lists anyone")
	expectCodes(t, rig.Deliver(t, c, revoked, s.cy+"+Lists"), "250")
	rig.ExpectDelivered(t, user, "INBOX", closed, revoked)
	rig.ExpectDelivered(t, user, "Lists", open)
}

func TestADetailGoesToTheBackendOfThatFolder(t *testing.T) {
	s := newSite(t)
	archive := lab.Shared(t, lab.DovecotEndpoints2)
	s.Backends["archive"], s.Routes["user/"+s.ann+"/Archive"] = rig.WithEndpoints(archive), "archive"
	p, c := s.start(t, "")
	user, body := p.Login(t, s.ann), lab.NewMessage("filed").Body
	user.Create("Archive")
	expectCodes(t, rig.Deliver(t, c, body, s.ann+"+Archive", s.ann+"+tag"), "250", "250")
	rig.ExpectDelivered(t, archive.Login(t, s.ann), "Archive", body)
	rig.ExpectDelivered(t, user, "INBOX", body)
}

// A backend puts a message for a folder that it lacks into its own INBOX, which no route leads to.
func TestADetailForAMissingFolderGoesHome(t *testing.T) {
	s := newSite(t)
	archive := lab.Shared(t, lab.DovecotEndpoints2)
	s.Backends["archive"], s.Routes["user/"+s.ann+"/Archive"] = rig.WithEndpoints(archive), "archive"
	p, c := s.start(t, "")
	user, body := p.Login(t, s.ann), lab.NewMessage("misspelt").Body
	user.Create("Archive")
	expectCodes(t, rig.Deliver(t, c, body, s.ann+"+Archive/Missing"), "250")
	rig.ExpectDelivered(t, user, "INBOX", body)
	rig.ExpectDelivered(t, archive.Login(t, s.ann), "INBOX")
}

func TestASickBackendCostsOnlyItsOwnRecipients(t *testing.T) {
	for name, fault := range map[string]lab.Fault{
		"it hangs at the greeting":  {Direction: lab.ToClient, After: "220", Action: lab.Stall},
		"it is lost at RCPT":        {Direction: lab.ToServer, After: "RCPT TO", Action: lab.Reset},
		"it is lost at DATA":        {Direction: lab.ToServer, After: "DATA", Action: lab.Reset},
		"it is lost in the message": {Direction: lab.ToServer, After: "Subject:", Action: lab.Reset},
		"it stops reading":          {Direction: lab.ToServer, After: "Subject:", Action: lab.Stall},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			p, c := s.start(t, "limits: {backend_timeout: 5s, connect_timeout: 2s, health_interval: 1h}\n")
			lab.WaitUntil(t, "the health check is over", func() bool { return p.Metric(t, "imapproxy_endpoint_up", `protocol="lmtp"`) == 2 })
			s.relay.Inject(fault)
			body := lab.NewMessage("big").Body + strings.Repeat(strings.Repeat("x", 78)+"\r\n", 100_000)
			expectCodes(t, rig.Deliver(t, c, body, s.cy, s.ann), "451", "250")
			rig.ExpectDelivered(t, s.dovecot.Login(t, s.ann), "INBOX", body)
			rig.ExpectDelivered(t, s.cyrus.Login(t, s.cy), "INBOX")
		})
	}
}

func TestWhatAnOperatorCanMendIsNeverAPermanentFailure(t *testing.T) {
	s := newSite(t)
	c := rig.NewLiveClusterWithEndpoints(t, s.dovecot, s.cyrus)
	c.Put("backends/imap-only", s.dovecot.Entry())
	for key, value := range map[string]string{"a": "missing", "b": "{not a route", "c": "imap-only"} {
		c.Put("routes/user/"+key, value)
	}
	mx := rig.DialLMTP(t, c.StartProxy("first", rig.AllProtocols).AddrOf("lmtp"))
	expectCodes(t, rig.Deliver(t, mx, lab.NewMessage("kept").Body, "a", "b", "c", c.User), "451", "451", "451", "250")

	c.Put("manifest", "damaged")
	mx = rig.DialLMTP(t, c.StartProxy("second", rig.AllProtocols).AddrOf("lmtp"))
	expectCodes(t, rig.Deliver(t, mx, lab.NewMessage("kept").Body, c.User), "451")
}

func TestAMessageThatIsCutShortOrSmuggledIsNotDelivered(t *testing.T) {
	s := newSite(t)
	p, c := s.start(t, "")
	envelope := fmt.Sprintf("MAIL FROM:<>\r\nRCPT TO:<%s>\r\nRCPT TO:<%s>\r\nDATA\r\n", s.ann, s.cy)
	c.Send(envelope)
	c.Run("S: 250 ...\nS: 250 ...\nS: 250 ...\nS: 354 ...")
	c.Send("Subject: cut\r\n\r\ntext\n.\n" + envelope + "Subject: smuggled\r\n\r\ntext\r\n.\n")
	c.Close()
	lab.WaitUntil(t, "the session ends", func() bool { return p.Metric(t, "imapproxy_protocol_sessions") == 0 })
	rig.ExpectDelivered(t, s.dovecot.Login(t, s.ann), "INBOX")
	rig.ExpectDelivered(t, s.cyrus.Login(t, s.cy), "INBOX")
}

func TestTheDialogueFollowsTheRFCs(t *testing.T) {
	s := newSite(t)
	p, _ := s.start(t, "")
	c := lab.Dial(t, p.AddrOf("lmtp"))
	c.Set("ann", s.ann)
	c.Run("C: EHLO mx\nS: 500 ...\nC: MAIL FROM:<>\nS: 503 ...")
	// Dovecot has neither SIZE nor DSN.
	if offered := rig.SendLHLO(c); !strings.Contains(offered, "8BITMIME") || !strings.Contains(offered, "PIPELINING") || strings.Contains(offered, "DSN") {
		t.Errorf("got %s", offered)
	}
	c.Run(`
		C: RCPT TO:<${ann}>
		C: MAIL FROM:<a@example.net> XYZZY
		C: MAIL FROM:<a@example.net> BODY=8BITMIME SIZE=100
		C: DATA
		C: RCPT TO:${ann}
		C: RCPT TO:<"${ann}"> ORCPT=rfc822;x@example.net
		C: RSET
		C: DATA
		C: QUIT
		S: 503 ...
		S: 555 ...
		S: 250 ...
		S: 503 ...
		S: 501 ...
		S: 250 ...
		S: 250 ...
		S: 503 ...
		S: 221 ...
	`)
}

func TestOnlyTrustedAddressesDeliverAndTheBackendIsToldOfThem(t *testing.T) {
	s := newSite(t)
	s.Backends["dovecot"] = s.dovecot.Entry(s.dovecot.Fields(), "forward: id")
	p := lab.StartProxy(t, s.YAML()+`listen: [{address: "${lmtp}", protocol: lmtp, proxy_from: 127.0.0.1, allow_from: 192.0.2.0/24}]`)
	from := func(address string) *lab.Client {
		conn := lab.Connect(t, p.AddrOf("lmtp"))
		fmt.Fprintf(conn, "PROXY TCP4 %s 127.0.0.1 40000 24\r\n", address)
		return lab.NewClient(t, conn)
	}
	if stranger := from("198.51.100.7"); !strings.HasPrefix(stranger.Greeting, "421 ") || stranger.ReadToEnd() != "" {
		t.Errorf("a stranger got %q", stranger.Greeting)
	}
	c := from("192.0.2.7")
	rig.SendLHLO(c)
	expectCodes(t, rig.Deliver(t, c, lab.NewMessage("traced").Body, s.ann), "250")
	if got := s.dovecot.Login(t, s.ann).Messages("INBOX")[0].Body; !strings.Contains(got, "[192.0.2.7]") {
		t.Errorf("got %s", got)
	}
}

func TestAUnixSocketOutlivesAReloadAndARestart(t *testing.T) {
	s := newSite(t)
	path := filepath.Join(lab.Dir(t), "lmtp")
	config := s.YAML() + "listen: [{address: " + path + ", protocol: lmtp}]\n"
	deliver := func() {
		conn, err := net.Dial("unix", path)
		rig.NoError(t, err)
		c := lab.NewClient(t, conn)
		rig.SendLHLO(c)
		expectCodes(t, rig.Deliver(t, c, lab.NewMessage("local").Body, s.ann), "250")
		c.Close()
	}
	p := lab.StartProxy(t, config)
	deliver()
	p.Signal(t, syscall.SIGHUP)
	p.AwaitLog(t, "reloaded")
	deliver()
	p.Stop(t)
	lab.StartProxy(t, config)
	deliver()
}

func TestTLSOnBothSides(t *testing.T) {
	t.Parallel()
	ca, user := lab.NewCA(t), lab.NewUser(t)
	certificate := ca.Issue(t, "127.0.0.1")
	server := lab.StartDovecot(t, lab.DovecotOptions{Endpoints: true, Certificate: certificate})
	cluster := lab.Cluster{Routes: map[string]string{"default": "home"}, Backends: map[string]string{
		"home": fmt.Sprintf("{address: %q, ca_file: %q, %s}", server.Addr, ca.File, server.Fields()),
	}}
	p := lab.StartProxy(t, cluster.YAML()+rig.AllProtocols+fmt.Sprintf("tls: {certificates: [{cert: %q, key: %q}]}\n", certificate.CertFile, certificate.KeyFile))
	secure := func(c *lab.Client, request string) *lab.Client {
		c.Set("user", user)
		c.Run(request)
		config := ca.Client()
		config.ServerName = "127.0.0.1"
		c.Wrap(func(conn net.Conn) net.Conn { return tls.Client(conn, config) })
		return c
	}

	mx := secure(rig.DialLMTP(t, p.AddrOf("lmtp")), "C: STARTTLS\nS: 220 ...")
	rig.SendLHLO(mx)
	expectCodes(t, rig.Deliver(t, mx, lab.NewMessage("private").Body, user), "250")
	secure(lab.Dial(t, p.AddrOf("pop3")), "C: STLS\nS: +OK ...").Run("C: USER ${user}\nC: PASS pass\nC: STAT\nS: +OK\nS: +OK ...\nS: +OK 1 ...")
	sieve := lab.Dial(t, p.AddrOf("sieve"))
	rig.ReadSieveResponse(sieve)
	if offered := rig.ReadSieveResponse(secure(sieve, "C: STARTTLS\nS: OK ...")); strings.Contains(offered, "STARTTLS") {
		t.Errorf("got %s", offered)
	}
	rig.LogInToSieve(sieve, user)
}

func TestALongLineDoesNotEndAMessageOnCyrus(t *testing.T) {
	s := newSite(t)
	_, c := s.start(t, "")
	body := lab.NewMessage("long").Body + strings.Repeat("x", 8189) + ".\r\n" + strings.Repeat("x", 2*8189) + ".\r\nQUIT\r\nThe end\r\n"
	expectCodes(t, rig.Deliver(t, c, body, s.cy, s.ann), "250", "250")
	rig.ExpectDelivered(t, s.cyrus.Login(t, s.cy), "INBOX", "\r\nQUIT\r\nThe end\r\n")
	rig.ExpectDelivered(t, s.dovecot.Login(t, s.ann), "INBOX", body)
}

func TestADetailIsTranslatedForEachBackend(t *testing.T) {
	s := newSite(t)
	dotted, other := lab.StartDovecot(t, lab.DovecotOptions{Endpoints: true, Delimiter: ".", Prefix: "INBOX."}), lab.NewUser(t)
	s.Backends["dotted"], s.Routes["user/"+s.ann+"/Archive"], s.Routes["user/"+other] = rig.WithEndpoints(dotted), "dotted", "dotted"
	p, c := s.start(t, "")
	for _, name := range []string{s.ann, other} {
		user, filed, tagged := p.Login(t, name), lab.NewMessage("filed").Body, lab.NewMessage("tagged").Body
		user.Create("Archive/2020")
		expectCodes(t, rig.Deliver(t, c, filed, name+"+Archive/2020"), "250")
		expectCodes(t, rig.Deliver(t, c, tagged, name+"+tag/1"), "250")
		rig.ExpectDelivered(t, user, "Archive/2020", filed)
		rig.ExpectDelivered(t, user, "INBOX", tagged)
	}
}

func TestAPoolsUserGetsMailForAMissingFolderAtTheirOwnMember(t *testing.T) {
	s := newSite(t)
	s.Backends["other"], s.Routes = rig.WithEndpoints(lab.Shared(t, lab.DovecotEndpoints2)), map[string]string{"default": "{pool: [dovecot, other]}"}
	var users []string
	for range 8 {
		users = append(users, lab.NewUser(t))
		s.Routes["user/"+users[len(users)-1]+"/Archive"] = "dovecot"
	}
	p, c := s.start(t, "")
	for _, user := range users {
		body := lab.NewMessage("misspelt").Body
		expectCodes(t, rig.Deliver(t, c, body, user+"+Archive/Missing"), "250")
		rig.ExpectDelivered(t, p.Login(t, user), "INBOX", body)
	}
}

func TestMailInAnUnknownDomainIsDeferredIfANamesakeLivesElsewhere(t *testing.T) {
	s := newSite(t)
	s.Routes["default"] = "dovecot"
	p, c := s.start(t, "")
	expectCodes(t, rig.Deliver(t, c, lab.NewMessage("which").Body, s.cy+"@localhost", lab.NewUser(t)+"@localhost"), "451", "250")
	p.AwaitLog(t, "login.domains")
}
