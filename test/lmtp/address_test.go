package lmtp

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestCyrusSharedAddressesFollowRoutesAndMounts(t *testing.T) {
	t.Parallel()
	cyrus, user := lab.StartCyrus(t, lab.CyrusOptions{Endpoints: true, Classic: true, Extra: "postuser: bb"}), lab.NewUser(t)
	for _, name := range []string{"helpdesk", "lists.go", "stored"} {
		cyrus.CreateShared(t, name)
	}
	cluster := lab.Cluster{
		Settings: "{login: {default_domain: example.org}}",
		Backends: map[string]string{"dovecot": rig.WithEndpoints(lab.Shared(t, lab.DovecotEndpoints1)), "cyrus": rig.WithEndpoints(cyrus)},
		Routes:   map[string]string{"default": "dovecot", "shared/helpdesk": "cyrus", "shared/lists": "cyrus", "shared/mounted": "{backends: [cyrus], mount: stored}"},
	}
	p, body := lab.StartProxy(t, cluster.YAML()+rig.AllProtocols), lab.NewMessage("shared").Body
	expectCodes(t, rig.Deliver(t, rig.DialLMTP(t, p.AddrOf("lmtp")), body,
		"bb+helpdesk@example.org", "bb+lists/go@example.org", "bb+mounted", "+elsewhere@example.org", user+"+helpdesk@example.org"), "250", "250", "250", "451", "250")
	reader := p.Login(t, user)
	for _, name := range []string{"Shared Folders/helpdesk", "Shared Folders/lists/go", "Shared Folders/mounted", "INBOX"} {
		rig.ExpectDelivered(t, reader, name, body)
	}
}

func TestASharedAddressNeedsNoMasterLogin(t *testing.T) {
	s := newSite(t)
	name, body := s.cyrus.CreateShared(t, s.cy), lab.NewMessage("shared").Body
	s.Routes["default"], s.Routes["shared/"+s.cy] = "dovecot", "cyrus"
	_, c := s.start(t, "")
	expectCodes(t, rig.Deliver(t, c, body, "+"+s.cy+"@example.org", s.ann), "250", "250")
	rig.ExpectDelivered(t, s.cyrus.Login(t, s.cy), name, body)
}

func TestTheEnvelopeIsKeptOnlyIfItNamesTheRightAccount(t *testing.T) {
	t.Parallel()
	user := lab.NewUser(t)
	stripsDomains := lab.DovecotOptions{Endpoints: true, Control: true, OnlyUsers: true, Users: map[string]string{user: lab.Password},
		Extra: "auth_username_format = %Ln", Extra24: "auth_username_format = %{user | username | lower}"}
	for expected, entry := range map[string]func() string{
		user + "@example.org": func() string { server := lab.StartDovecot(t, stripsDomains); return server.Entry(server.Fields()) },
		user:                  func() string { return rig.WithEndpoints(lab.Shared(t, lab.DovecotEndpoints1)) },
	} {
		cluster := lab.Cluster{Settings: "{login: {default_domain: example.org}}", Backends: map[string]string{"home": entry()}, Routes: map[string]string{"default": "home"}}
		p := lab.StartProxy(t, cluster.YAML()+rig.AllProtocols)
		expectCodes(t, rig.Deliver(t, rig.DialLMTP(t, p.AddrOf("lmtp")), lab.NewMessage("hello").Body, user+"@example.org"), "250")
		if messages := p.Login(t, user).Messages("INBOX"); len(messages) != 1 || !strings.Contains(messages[0].Body, "Delivered-To: "+expected+"\r\n") {
			t.Errorf("INBOX has %v, expected one message delivered to %s", messages, expected)
		}
	}
}

func TestUnannouncedParametersAreAccepted(t *testing.T) {
	s := newSite(t)
	_, c := s.start(t, "")
	body := lab.NewMessage("parameters").Body
	c.Run("C: MAIL FROM:<a@example.net> AUTH=<>\nS: 250 ...")
	for _, user := range []string{s.cy, s.ann} {
		c.Run("C: RCPT TO:<" + user + "> ORCPT=rfc822;sales@example.org IGNOREQUOTA\nS: 250 ...")
	}
	c.Run("C: DATA\nS: 354 ...")
	c.Send(body + ".\r\n")
	c.Run("S: 250 ...\nS: 250 ...")
	rig.ExpectDelivered(t, s.cyrus.Login(t, s.cy), "INBOX", body)
}
