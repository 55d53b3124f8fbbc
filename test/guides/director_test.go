package guides

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestReplacingTheDirector(t *testing.T) {
	lab.Slow(t)
	s := newSite(t)
	var servers []*lab.Server
	var first *lab.Server
	for i := range 3 {
		server := lab.StartDovecot(t, lab.DovecotOptions{Format: "sdbox", StorageOf: first, Endpoints: true, Certificate: s.ca.Issue(t)})
		servers = append(servers, server)
		first = servers[0]
		s.Env = append(s.Env, fmt.Sprintf("imap_mail%d=%s", i+1, server.Addr), fmt.Sprintf("lmtp_mail%d=%s", i+1, server.LMTP))
	}
	page := guide(t, "replace-the-director").With("$name.example.org:143", "$(printenv imap_$name)", "$name.example.org:24", "$(printenv lmtp_$name)", "10m", "500ms")
	s.RunPage(page.Under("2. Make the pool"))

	p, user := s.serve(rig.AllProtocols), ""
	lab.WaitUntil(t, "a user of mail1", func() bool {
		user = lab.NewUser(t)
		return strings.Contains(s.Run("imapproxy route get --json user/"+user, 0), `"backends":[{"name":"mail1"`)
	})
	awaitSessionOn := func(want bool) {
		lab.WaitUntil(t, "the session is handed over", func() bool {
			return strings.Contains(s.Run("imapproxy session list --backend mail1 --config "+p.Config, 0), user) == want
		})
	}
	c := p.Login(t, user)
	c.Append("INBOX", lab.NewMessage("before"))
	connected := rig.NewMirror(t, c, "INBOX")
	awaitSessionOn(true)

	s.RunPage(page.Under("Take it out"))
	awaitSessionOn(false)
	first.Kill()
	expectHolds(t, rig.Deliver(t, rig.DialLMTP(t, p.AddrOf("lmtp")), lab.NewMessage("meanwhile").Body, user)[0], "250 ")
	connected.OK(`STORE 1 +FLAGS (\Seen)`)

	first.Start(t)
	s.RunPage(page.Under("Put it back"))
	awaitSessionOn(true)
	connected.OK("NOOP")
	connected.ExpectAs(first.Login(t, user), "INBOX")
}
