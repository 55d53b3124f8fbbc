package guides

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestDeliveryFromPostfix(t *testing.T) {
	lab.Slow(t)
	s, page, lmtp := newSite(t), guide(t, "delivery"), lab.FreeAddr(t)
	mail1 := lab.StartDovecot(t, lab.DovecotOptions{
		Certificate: s.ca.Issue(t), Endpoints: true, Control: true, OnlyUsers: true, Users: only("alice"),
		Extra: page.With("port = 24", "port = "+lab.Port(lmtp)).File("dovecot.conf"),
	})
	s.put("backends/mail1", "{address: '"+mail1.Addr+"'}")
	s.put("routes/default", "mail1")
	s.RunPage(page.Under("3. Tell the proxy about the backends and your domain").
		With("mail1.example.org:24", lmtp, "mail1.example.org:110", mail1.POP3, "mail1.example.org:4190", mail1.Sieve))
	p := s.serve(page.With("127.0.0.1:24", "${lmtp}", ":143", "${imap}", ":110", "${pop3}", ":4190", "${sieve}").File("imapproxy.yaml"))
	alice := p.Login(t, "alice")
	alice.Create("Archive")

	page = page.With("127.0.0.1:24", p.AddrOf("lmtp"), "]:24", "]:"+lab.Port(p.AddrOf("lmtp")))
	postfix := lab.StartPostfix(t, page.File("main.cf")+"address_verify_poll_delay = 1s\naddress_verify_poll_count = 60\n")
	body := lab.NewMessage("hello").Body
	rig.NoError(t, postfix.Send(body, "alice@example.org", "alice+Archive@example.org"))
	if err := postfix.Send(body, "nobody@example.org"); err == nil || !strings.HasPrefix(err.Error(), "550") {
		t.Errorf("mail for an unknown user got %v, want 550", err)
	}
	lab.WaitUntil(t, "both deliveries", func() bool { return strings.Count(postfix.Log(), "status=sent") == 2 })
	page.Under("5. Send a message").ExpectOutput(postfix.Log())
	for _, mailbox := range []string{"INBOX", "Archive"} {
		rig.ExpectDelivered(t, alice, mailbox, body)
	}

	lab.Dial(t, p.AddrOf("pop3")).Run("C: USER alice\nS: +OK...\nC: PASS " + lab.Password + "\nS: +OK...\nC: STAT\nS: +OK 1 ...")
	sieve := lab.Dial(t, p.AddrOf("sieve"))
	rig.ReadSieveResponse(sieve)
	rig.LogInToSieve(sieve, "alice")
}

func TestOpeningCyrussPorts(t *testing.T) {
	lab.Slow(t)
	s, page := newSite(t), guide(t, "delivery")
	mail1 := lab.StartCyrus(t, lab.CyrusOptions{Certificate: s.ca.Issue(t), Endpoints: true})
	mail1.Kill()

	// The page's lines take the place of the lab's, with the lab's paths.
	dir := filepath.Dir(mail1.Config)
	services := rig.ReadFile(t, filepath.Join(dir, "cyrus.conf"))
	labs := regexp.MustCompile(`(?m)^ +(?:lmtp|pop3|sieve) cmd="(\S+).*\n`)
	opened := page.With("127.0.0.1:2003", mail1.LMTP, `"110"`, `"`+mail1.POP3+`"`, `"4190"`, `"`+mail1.Sieve+`"`)
	for _, line := range labs.FindAllStringSubmatch(services, -1) {
		opened = opened.With(`cmd="`+filepath.Base(line[1]), `cmd="`+line[1]+" -C "+mail1.Config)
	}
	lab.WriteFile(t, dir, "cyrus.conf", strings.Replace(labs.ReplaceAllString(services, ""), "SERVICES {\n", "SERVICES {\n"+opened.File("cyrus.conf"), 1))
	mail1.Start(t)

	s.everyoneOn("{address: '" + mail1.Addr + "'}")
	s.RunPage(page.Under("3. Tell the proxy about the backends and your domain").
		With("24 \\", "24 --lmtp-tls implicit \\", "24, tls starttls", "24, tls implicit").
		With("mail1.example.org:24", s.terminateTLS(t, mail1.LMTP), "mail1.example.org:110", mail1.POP3, "mail1.example.org:4190", mail1.Sieve))
	p, body := s.serve(rig.AllProtocols), lab.NewMessage("hello").Body
	alice := p.Login(t, "alice")
	alice.OK("SELECT INBOX") // Cyrus makes it only after it has answered the login.
	expectHolds(t, rig.Deliver(t, rig.DialLMTP(t, p.AddrOf("lmtp")), body, "alice@example.org")[0], "250 ")
	rig.ExpectDelivered(t, alice, "INBOX", body)
}
