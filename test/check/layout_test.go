package check

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestCheckFailsUntilALayoutIsChosen(t *testing.T) {
	t.Parallel()
	server, user := lab.Shared(t, lab.DovecotInbox), lab.NewUser(t)
	server.Login(t, user).Create("INBOX.Sent")
	cluster := lab.Cluster{Backends: map[string]string{"old": server.Entry("master: cluster")}, Routes: map[string]string{"default": "old"}}
	advice := rig.NewOperator(t, cluster.YAML()).Expect("check --user "+user, 1, "...FAIL backend old: its mailbox INBOX.Lists.Go would be Lists/Go...")
	_, setting, _ := strings.Cut(advice, "under settings:\n")
	setting, _, _ = strings.Cut(setting, "\n")
	for _, choice := range []string{"namespaces: {style: alternate}", setting} {
		cluster.Settings = "{" + choice + "}"
		rig.NewOperator(t, cluster.YAML()).Expect("check --user "+user, 0, "...")
	}
	lab.StartProxy(t, cluster.YAML()).Login(t, user).OK("SELECT INBOX.Sent")
}
