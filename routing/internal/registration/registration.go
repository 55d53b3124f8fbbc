// Package registration reads and writes the key in Consul through which each
// proxy process reports its state to commands and to other proxies.
package registration

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/internal/generation"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
)

// Dir is the prefix of the registrations' keys.
const Dir = "proxies/"

// A Proxy is the registration of one process. During an upgrade two share an ID.
type Proxy struct {
	ID   string `json:"id"`
	Host string `json:"host"`
	PID  int    `json:"pid"`
	// Admin is the process's admin.address. Whoever can write a registration chooses it, so it is not trusted.
	Admin string `json:"admin,omitempty"`
	// Holds lists the holds that the process has confirmed.
	Holds []string `json:"holds,omitempty"`
	// Stopped marks a proxy that has ended, and that could start again from a
	// saved table without asking Consul.
	Stopped bool `json:"stopped,omitempty"`
	// Revision grows with each table that the process follows. A backup of the table
	// contains it, so a restore lowers it even if no command wrote the table.
	Revision uint64 `json:"revision,omitempty"`
	// Rollback is set while the process does not follow the table in Consul.
	Rollback *generation.Rollback `json:"rollback,omitempty"`
	// Unreachable lists the backends that the process cannot connect to.
	Unreachable []string `json:"unreachable,omitempty"`
	// SupportsStandbys is not set by releases that would acknowledge mail without waiting for a standby.
	SupportsStandbys bool `json:"supports_standbys,omitempty"`
	// SyncIndex is the index of the last change of a pair's sync states that the process follows, and has saved.
	SyncIndex uint64 `json:"sync_index,omitempty"`
}

func (p Proxy) String() string {
	if p.Stopped {
		return p.ID + " (stopped)"
	}
	return fmt.Sprintf("%s (process %d on %s)", p.ID, p.PID, p.Host)
}

func (p Proxy) key() string {
	return fmt.Sprintf("%s%s/%s-%d", Dir, keypath.Escape(p.ID), keypath.Escape(p.Host), p.PID)
}

// Decode reads a corrupt registration as one that has confirmed nothing.
func Decode(pair *api.KVPair) Proxy {
	var p Proxy
	if json.Unmarshal(pair.Value, &p) != nil {
		p = Proxy{}
	}
	id, _, _ := strings.Cut(strings.TrimPrefix(pair.Key, Dir), "/")
	p.ID = keypath.Unescape(id)
	return p
}

// DecodeAll returns the registrations among pairs.
func DecodeAll(pairs api.KVPairs) (proxies []Proxy) {
	for _, pair := range pairs {
		if strings.HasPrefix(pair.Key, Dir) {
			proxies = append(proxies, Decode(pair))
		}
	}
	return proxies
}

// ListRejecting returns the registrations among pairs whose rollback awaits table accept.
func ListRejecting(pairs api.KVPairs) (proxies []Proxy) {
	record := generation.Find(pairs)
	for _, p := range DecodeAll(pairs) {
		if p.Rollback.IsPending(record) {
			proxies = append(proxies, p)
		}
	}
	return proxies
}

// CountUnreachable returns how many registrations among pairs list each backend as unreachable, or nil if the
// caller is the only running proxy. One that is not registered cannot know whether there are others like it.
func CountUnreachable(pairs api.KVPairs, isRegistered bool) map[string]int {
	counts, running := map[string]int{}, 0
	for _, p := range DecodeAll(pairs) {
		if !p.Stopped {
			running++
		}
		for _, backend := range p.Unreachable {
			counts[backend]++
		}
	}
	if running == 1 && isRegistered {
		return nil
	}
	return counts
}
