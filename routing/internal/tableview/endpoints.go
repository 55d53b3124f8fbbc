package tableview

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// endpointsDir holds fields of a backend's entry that release 6660436 stored
// apart from it. It is only read: an edit merges the key into the entry.
const endpointsDir = "endpoints/"

// endpoints is the value of a key under endpoints/.
type endpoints struct {
	Control    *routing.Control  `json:"control,omitempty"`
	LMTP       *routing.Endpoint `json:"lmtp,omitempty"`
	POP3       *routing.Endpoint `json:"pop3,omitempty"`
	Sieve      *routing.Endpoint `json:"sieve,omitempty"`
	Weight     int               `json:"weight,omitempty"`
	HandedOver int               `json:"handed_over,omitempty"`
}

// addTo returns b with these endpoints. One that b's own entry states wins.
func (e endpoints) addTo(b routing.Backend) routing.Backend {
	b.Control, b.LMTP = cmp.Or(b.Control, e.Control), cmp.Or(b.LMTP, e.LMTP)
	b.POP3, b.Sieve = cmp.Or(b.POP3, e.POP3), cmp.Or(b.Sieve, e.Sieve)
	b.Weight, b.HandedOver = cmp.Or(b.Weight, e.Weight), cmp.Or(b.HandedOver, e.HandedOver)
	return b
}

// gatherEndpoints adds a key under endpoints/ to its backend, which must have been gathered.
func (v *View) gatherEndpoints(name string, e endpoints) {
	if b, ok := v.Cluster.Backends[name]; ok {
		v.Cluster.Backends[name] = e.addTo(b)
	} else if v.values[BackendsDir+name] == nil {
		v.AddProblem(endpointsDir+name, fmt.Errorf("%w, since there is no backend of that name", ErrIgnored))
	}
}

// DecodeBackend returns a backend as both of its keys describe it. A blank key
// counts as absent. Any other that cannot be read is an error, so that no edit
// writes over it.
func (n Snapshot) DecodeBackend(name string) (b routing.Backend, exists bool, err error) {
	var values [2]value
	for i, key := range []string{BackendsDir + name, endpointsDir + name} {
		if pair := n.Get(key); pair != nil {
			values[i] = *(*value)(nil).update(pair)
		}
		if err := values[i].err; err != nil && !errors.Is(err, errBlank) {
			return b, false, fmt.Errorf("the key %s is bad; mend it with consul kv put, or delete it: %w", key, err)
		}
	}
	return values[1].endpoints.addTo(values[0].backend), values[0].good != nil, nil
}

// ReplaceBackend writes b to backends/ and deletes the key under endpoints/ that
// [Snapshot.DecodeBackend] has merged into b, provided that both are as n shows them.
func (n Snapshot) ReplaceBackend(name string, b routing.Backend) ([]api.KVTxnOp, error) {
	value, err := json.Marshal(b)
	write := api.KVTxnOp{Verb: api.KVCAS, Key: BackendsDir + name, Value: value}
	if pair := n.Get(write.Key); pair != nil {
		write.Index = pair.ModifyIndex
	}
	return append(n.DeleteEndpoints(name), write), err
}

// DeleteEndpoints deletes a backend's key under endpoints/, if it has one.
func (n Snapshot) DeleteEndpoints(name string) []api.KVTxnOp {
	if pair := n.Get(endpointsDir + name); pair != nil {
		return []api.KVTxnOp{consulkv.DeleteUnchanged(pair)}
	}
	return nil
}
