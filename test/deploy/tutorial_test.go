package deploy

import (
	"fmt"
	"os"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// The page's commands run as they are written, but on free ports.
func TestTutorialRunsAsWritten(t *testing.T) {
	t.Parallel()
	lab.RequireProgram(t, "dovecot")
	lab.RequireProgram(t, "curl")
	if os.Geteuid() != 0 {
		lab.SkipMissing(t, "Dovecot needs root")
	}
	port := func() string { return lab.Port(lab.FreeAddr(t)) }
	consul := port()
	page := rig.ReadPage(t, "tutorial.md").With("10143", port(), "10144", port(), "1143", port(), "9143", port(), "8500", consul,
		"consul agent", fmt.Sprintf("consul agent -hcl 'disable_update_check = true, ports { http = %s, server = %s, serf_lan = %s, "+
			"serf_wan = -1, dns = -1, grpc = -1, grpc_tls = -1 }'", consul, port(), port()))
	rig.NewShell(t, "127.0.0.1:"+consul).RunPage(page)
}
