package tableview

import (
	"encoding/json"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing"
)

func isPairDir(dir string) bool {
	return dir == FailoversDir || dir == SyncDir || dir == ReplicatorsDir
}

// decodePair sets the part of state that the keys in dir hold.
func decodePair(pair *api.KVPair, dir string, state *routing.PairState) error {
	switch {
	case dir == FailoversDir:
		return json.Unmarshal(pair.Value, &state.Failover)
	case dir == SyncDir:
		return json.Unmarshal(pair.Value, &state.Sync)
	case pair.Session == "": // It is restored from a backup.
		return nil
	}
	return json.Unmarshal(pair.Value, &state.Replicator)
}

func (v *value) addToPair(state routing.PairState, dir string) routing.PairState {
	switch {
	case v.good == nil && dir == FailoversDir:
		state.Failover.Err = v.err
	case v.good == nil:
	case dir == FailoversDir:
		state.Failover = v.pair.Failover
	case dir == SyncDir:
		state.Sync, state.SyncIndex = v.pair.Sync, v.latest.ModifyIndex
	default:
		state.Replicator = v.pair.Replicator
	}
	return state
}

// GetSyncIndex returns the index of the last write to any key in [SyncDir].
func (v *View) GetSyncIndex() (index uint64) {
	for _, state := range v.Cluster.Pairs {
		index = max(index, state.SyncIndex)
	}
	return index
}
