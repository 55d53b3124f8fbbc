package tableview

import (
	"testing"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/routing/internal/packed"
)

// FuzzValue shows that nothing that can be put in Consul stops a table from being built.
func FuzzValue(f *testing.F) {
	for _, seed := range []string{"[a, b]", "{address: x, namespaces: {spaces: [{class: shared}]}}", "login: &x {admins: a}\n<<: *x", `{"format":1,"buckets":{"3":{}}}`, "? - !!a |\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		allocationtest.Limit(t, len(value))
		var n Snapshot
		for _, key := range []string{SettingsKey, ManifestKey, "backends/a", "routes/default", "holds/h"} {
			n = append(n, &api.KVPair{Key: key, Value: value, Session: "s"})
		}
		_, _ = packed.DecodeManifest(value)
		if table := new(View).Advance(n).BuildTable(nil); table.Len() != 1 {
			t.Errorf("%q makes the route vanish", value)
		}
	})
}
