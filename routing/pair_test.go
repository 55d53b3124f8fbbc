package routing

import (
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

func TestAPairRoutesEachBucketToItsSideAndRefersNobody(t *testing.T) {
	key, _ := ParseKey("default")
	ann, bob, state := namespace.Inbox("ann"), namespace.Inbox("bob"), PairState{Failover: Failover{Standby: "b"}}
	state.Failover.Roles[BucketOf(bob)] = RoleStandby
	table := New(&Cluster{
		Backends: map[string]Backend{"a": {Address: "a:143", Public: "a", Standby: "b"}, "b": {Address: "b:143", Public: "b"}, "c": {Address: "c:143"}},
		Routes:   []Entry{{Key: key, Spec: &Spec{Backends: []string{"a"}}}}, Pairs: map[string]PairState{"a": state},
	})
	for name, expected := range map[namespace.Name][]CopyRole{ann: {CopyActive, CopyStandby, CopyStale}, bob: {CopyStandby, CopyActive, CopyStale}} {
		roles := []CopyRole{table.GetCopyRole(name, "a"), table.GetCopyRole(name, "b"), table.GetCopyRole(name, "c")}
		if mode := table.Lookup(name).Route.Mode; mode != ModeProxy || !slices.Equal(roles, expected) {
			t.Errorf("%s has the mode %s and the roles %v, expected %v", name, mode, roles, expected)
		}
	}
}
