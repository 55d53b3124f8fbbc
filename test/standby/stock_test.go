package standby

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestAPairWorksUnderTheShippedPoliciesWithAStockCyrus(t *testing.T) {
	t.Parallel()
	lab.Slow(t)
	consul, dir := lab.StartConsul(t, lab.ConsulOptions{ACL: true}), lab.Dir(t)
	p := &pair{LiveCluster: rig.NewLiveCluster(t, consul, nil), primary: startServer(t, dovecot), standby: lab.StartCyrus(t, lab.CyrusOptions{Endpoints: true, NoAutocreate: true})}
	formatSection := func(role string) string {
		token := consul.NewToken(t, strings.ReplaceAll(rig.ReadFile(t, "../../deploy/consul/"+role+".hcl"), `"imapproxy/`, `"`+p.User+"/"))
		return p.Section(consul.Addr, role, fmt.Sprintf("token_file: %q", lab.WriteFile(t, dir, role+".token", token))) +
			fmt.Sprintf("replicator: {secret_file: %q}\n", lab.WriteFile(t, dir, "secret", strings.Repeat("s", 32)))
	}
	p.Put("settings", "require_registration: true")
	p.Put("backends/old", formatEntry(p.primary))
	p.Put("backends/new", formatEntry(p.standby))
	p.Operator, p.proxy = rig.NewOperator(t, formatSection("operator")), lab.StartProxy(t, formatSection("proxy")+rig.AllProtocols)
	p.Expect("backend set old --standby new", 0, "...")
	p.startReplicator()

	p.addUser(p.User) // Cyrus makes no account for this user by itself.
	p.deliver(p.User, lab.NewMessage("first"))
	readView(p.standby.Login(t, p.User), "INBOX").expectSubjects(t, "first")
	p.Expect("failover old", 0, "...")
	p.deliver(p.User, lab.NewMessage("second"))
	p.Expect("failback old", 0, "...")
	p.awaitBuckets("in_sync", routing.Buckets)
	p.standby.Kill()
	p.deliver(p.User, lab.NewMessage("third"))
	p.Expect("replicate status", 1, "...OUT OF SYNC user/"+p.User+"...")
}
