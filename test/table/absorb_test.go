package table

import (
	"encoding/json"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const maxWrittenRoutes = 2000

// writeRouteKeys routes count shared mailboxes to "old". With isStamped, the keys have a command's flags: see docs/internals/formats.md.
func writeRouteKeys(t *testing.T, consul *lab.Consul, prefix string, count int, isStamped bool) {
	var ops api.TxnOps
	for i := range count {
		op := &api.KVTxnOp{Verb: api.KVSet, Key: fmt.Sprint(prefix, "/routes/shared/m", i), Value: []byte("old")}
		if isStamped {
			op.Flags = 1<<20 | uint64(crc32.ChecksumIEEE(op.Value))%(1<<20)
		}
		ops = append(ops, &api.TxnOp{KV: op})
	}
	for batch := range slices.Chunk(ops, 64) {
		body, _ := json.Marshal(batch)
		consul.API(t, "PUT", "/v1/txn", string(body))
	}
}

func TestCommandsAbsorbExcessWrittenRoutes(t *testing.T) {
	t.Parallel()
	lab.Slow(t)
	const absorbed = "...Absorbed 2001 written routes..."
	consul := lab.StartConsul(t, lab.ConsulOptions{})
	from, to := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2)
	for name, scenario := range map[string]struct {
		keyCount, expectedKeyCount int
		isManual                   bool
		run                        func(*rig.LiveCluster)
	}{
		"route set":   {maxWrittenRoutes, 1, false, func(c *rig.LiveCluster) { c.Expect("route set --yes user/"+c.User+" new", 0, absorbed) }},
		"route place": {maxWrittenRoutes, 1, false, func(c *rig.LiveCluster) { c.Expect("route place user/"+c.User+" new", 0, absorbed) }},
		"move":        {maxWrittenRoutes, 1, false, func(c *rig.LiveCluster) { c.Move("", 0, absorbed) }},
		"at the limit": {maxWrittenRoutes - 1, maxWrittenRoutes + 1, false, func(c *rig.LiveCluster) {
			c.Expect("route set --yes user/"+c.User+" new", 0, "...")
		}},
		"manual keys": {maxWrittenRoutes, maxWrittenRoutes + 2, true, func(c *rig.LiveCluster) {
			c.Expect("route set --yes user/"+c.User+" new", 0, "...warning: 2001 keys under routes/ were not written by commands...")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			c := rig.NewLiveCluster(t, consul, map[string]string{"old": from.Addr, "new": to.Addr})
			writeRouteKeys(t, consul, c.User, scenario.keyCount, !scenario.isManual)
			scenario.run(c)
			keys := consul.API(t, "GET", "/v1/kv/"+c.User+"/routes/?keys", "")
			if keyCount := strings.Count(keys, "/routes/"); keyCount != scenario.expectedKeyCount {
				t.Errorf("%d keys under routes/, expected %d", keyCount, scenario.expectedKeyCount)
			}
			c.ExpectRoute("new")
			if routeCount := strings.Count(c.Expect("route export", 0, "..."), "shared/m"); routeCount != scenario.keyCount {
				t.Errorf("%d shared routes, expected %d", routeCount, scenario.keyCount)
			}
		})
	}
}
