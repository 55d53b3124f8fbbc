package check

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestThePrintedSettingMakesTheProxyLookLikeABackend(t *testing.T) {
	for _, kind := range lab.Flavors() {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			server, user := lab.Shared(t, kind), lab.NewUser(t)
			direct := server.Login(t, user)
			direct.Create(server.Personal + "Entw&APw-rfe")
			cluster := lab.Cluster{Backends: map[string]string{"old": server.Entry("master: cluster")}, Routes: map[string]string{"default": "old"}}
			compare := "check --compare old --user " + user
			advice := rig.NewOperator(t, cluster.YAML()).Expect(compare, 1, "The proxy offers what old does not: ...UTF8=ACCEPT...appear_as:...")

			values := regexp.MustCompile(`(?m)^ +((?:capabilities|namespace): .*)$`).FindAllStringSubmatch(advice, -1)
			cluster.Settings = "{appear_as: {" + values[0][1] + ", " + values[1][1] + "}}"
			rig.NewOperator(t, cluster.YAML()).Expect(compare, 0, "...The proxy has the namespaces of old, and offers nothing more.")
			c := lab.StartProxy(t, cluster.YAML()).Login(t, user)
			if got, want := c.OK("NAMESPACE").Untagged, direct.OK("NAMESPACE").Untagged; !slices.Equal(got, want) {
				t.Errorf("got %s, want %s", got, want)
			}
			if name := server.Personal + "Entw&APw-rfe"; !slices.Contains(c.Names(`LIST "" *`), name) {
				t.Errorf("%s is not listed", name)
			}
			theirs := strings.Fields(direct.OK("CAPABILITY").Untagged[0])
			for name := range strings.FieldsSeq(c.OK("CAPABILITY").Untagged[0]) {
				if !slices.Contains(theirs, name) && name != "RIGHTS=texk" {
					t.Errorf("the proxy adds %s", name)
				}
			}
			c.Run("C: a ENABLE UTF8=ACCEPT\nS: * ENABLED\nS: a OK ...")
		})
	}
}

func TestNoSettingIsAdvisedOrTakenThatWouldHideFolders(t *testing.T) {
	t.Parallel()
	cluster := lab.Cluster{Backends: map[string]string{"old": lab.Shared(t, lab.CyrusClassic).Entry("master: cluster")}, Routes: map[string]string{"default": "old"}}
	for data, want := range map[string]string{
		`NIL (("user." ".")) (("" "."))`: "no personal namespace",
		`(("" ".")("" "/")) NIL NIL`:     "cannot be copied",
		`(("" NIL)) NIL NIL`:             "cannot be copied",
		`* NAMESPACE (("" "/")) NIL NIL`: "is not what follows",
	} {
		cluster.Settings = "{appear_as: {namespace: '" + data + "'}}"
		rig.NewOperator(t, cluster.YAML()).Expect("check --offline", 1, "...appear_as.namespace: ..."+want+"...")
	}
	fake := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{"NAMESPACE": lab.Respond(`* NAMESPACE NIL (("user." ".")) (("" "."))`, "$tag OK done")}})
	cluster.Settings, cluster.Backends["old"] = "", fake.Entry("master: cluster", "flavor: cyrus")
	rig.NewOperator(t, cluster.YAML()).Expect("check --compare old --user typo", 1, "imapproxy: typo has no INBOX on old...")
}
