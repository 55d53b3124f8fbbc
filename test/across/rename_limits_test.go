package across

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestEachLimitOnARenameIsCounted(t *testing.T) {
	t.Parallel()
	u, messages := rig.NewSplitUser(t), []lab.Message{lab.NewMessage("one"), lab.NewMessage("two")}
	direct := u.Home.Login(t, u.Name)
	direct.Create("Work")
	direct.Append("Work", messages...)
	for _, limit := range []string{"rename_messages", "rename_bytes"} {
		proxy := lab.StartProxy(t, u.Cluster.YAML()+"limits: {"+limit+": 1}")
		proxy.Login(t, u.Name).Run("C: a RENAME Work Archive/Work\nS: a NO [LIMIT] ...")
		if n := proxy.Metric(t, "imapproxy_limit_hits_total", `limit="`+limit+`"`); n != 1 {
			t.Errorf("%s was counted %v times", limit, n)
		}
	}
	direct.ExpectMessages("Work", messages...)
}
