package operations

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestAddressFromTrustedClientReachesDovecot(t *testing.T) {
	t.Parallel()
	dovecot := lab.Shared(t, lab.Dovecot1)
	p := lab.StartProxy(t, `listen: [{address: "${imap}", trusted_clients: [127.0.0.0/8]}]`+"\n"+rig.NewSingleBackendCluster(dovecot).YAML())
	c := lab.Dial(t, p.Addr)
	c.OK(`ID ("x-originating-ip" "198.51.100.7" "x-originating-port" "50123")`)
	c.Login(lab.NewUser(t), lab.Password)
	p.AwaitLog(t, `"client":"198.51.100.7:50123"`)
	lab.WaitUntil(t, "the address in Dovecot's log", func() bool { return strings.Contains(dovecot.Log(), "rip=198.51.100.7") })
}
