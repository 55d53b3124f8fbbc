// Package tableview decodes the keys of a table in Consul into immutable views.
//
// A [View] follows from the one before it and a [Snapshot], and keeps each entry's last good
// content. A [Loader] adds the packs of imported routes. The package writes nothing to Consul.
package tableview

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/internal/generation"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
	"github.com/imapproxy/imapproxy/routing/internal/savedtable"
)

// A Problem is an entry that cannot be used as it is written.
type Problem struct {
	// Key is the entry's key in Consul, less the prefix.
	Key string
	Err error
}

// ErrIgnored is the cause of a problem that leaves the table whole.
var ErrIgnored = errors.New("is ignored")

// A View is the cluster as one reader knows it: each entry's latest good
// content. Views are immutable once built, and each follows from the one before.
type View struct {
	values map[string]*value
	// Cluster and problems are gathered from the values.
	Cluster  routing.Cluster
	problems []Problem

	generation *api.KVPair // nil in a table that no command has changed
	Manifest   *api.KVPair // as last seen, good or bad
	importLock *api.KVPair // nil unless an import is running
	imported   bool        // whether there is an ImportedKey
	Packs      [routing.Buckets]*Pack
	// Damage is what is wrong with the manifest and the packs. It makes some
	// buckets outdated: their routes may not be the ones last imported.
	Damage   []Problem
	outdated [routing.Buckets]bool
}

// Advance returns the view that follows v after n, but for its packs.
func (v *View) Advance(n Snapshot) *View {
	next := &View{
		values: map[string]*value{}, Packs: v.Packs, generation: n.Get(generation.Key),
		Manifest: n.Get(ManifestKey), importLock: n.importLock(), imported: n.Get(ImportedKey) != nil,
	}
	dirs := listEntryDirs()
	for _, pair := range n {
		dir, _, nested := strings.Cut(pair.Key, "/")
		if pair.Key == SettingsKey || nested && slices.Contains(dirs, dir+"/") {
			next.values[pair.Key] = v.values[pair.Key].update(pair)
		}
	}
	next.gather()
	return next
}

// gather fills in the cluster from the values.
func (v *View) gather() {
	v.Cluster, v.problems = routing.Cluster{Backends: map[string]routing.Backend{}, Pairs: map[string]routing.PairState{}}, nil
	c := &v.Cluster
	var routes []*value
	for _, key := range slices.Sorted(maps.Keys(v.values)) {
		value := v.values[key]
		if value.err != nil {
			v.AddProblem(key, value.err)
		}
		switch dir, name, _ := strings.Cut(key, "/"); {
		case dir+"/" == RoutesDir:
			routes = append(routes, value)
		case isPairDir(dir + "/"):
			c.Pairs[name] = value.addToPair(c.Pairs[name], dir+"/")
		case value.good == nil:
		case dir+"/" == BackendsDir:
			c.Backends[name] = value.backend
		case dir+"/" == SourcesDir:
			v.gatherSource(name)
		case dir+"/" == endpointsDir: // It sorts after backends/.
			v.gatherEndpoints(name, value.endpoints)
		case dir+"/" == HoldsDir:
			c.Holds = append(c.Holds, value.hold)
		default:
			c.Settings = value.settings
		}
	}
	v.gatherRoutes(routes)
}

// gatherRoutes lets the newest win where several keys spell one name.
func (v *View) gatherRoutes(values []*value) {
	slices.SortStableFunc(values, func(a, b *value) int { return cmp.Compare(b.latest.ModifyIndex, a.latest.ModifyIndex) })
	winners := map[routing.Key]string{}
	for _, value := range values {
		path := value.latest.Key
		key, err := keypath.Parse(strings.TrimPrefix(path, RoutesDir))
		if err != nil {
			v.AddProblem(path, fmt.Errorf("the key names no mailbox: %w", err))
			continue
		}
		if winner, ok := winners[v.Canonical(key)]; ok {
			v.AddProblem(path, fmt.Errorf("%w, since the newer key %s names the same mailboxes", ErrIgnored, winner))
			continue
		}
		winners[v.Canonical(key)] = path
		spec := &value.spec
		if value.good == nil {
			spec = &routing.Spec{Err: value.err}
		}
		v.Cluster.Routes = append(v.Cluster.Routes, routing.Entry{Key: key, Spec: spec})
	}
}

// AddProblem records that key cannot be used.
func (v *View) AddProblem(key string, err error) { v.problems = append(v.problems, Problem{key, err}) }

// ListProblems returns the damage, and then the other problems.
func (v *View) ListProblems() []Problem { return slices.Concat(v.Damage, v.problems) }

// DefaultDomain returns the setting login.default_domain.
func (v *View) DefaultDomain() string { return v.Cluster.Settings.Login.DefaultDomain }

// Canonical is [routing.Key.Canonical] under the settings of v.
func (v *View) Canonical(key routing.Key) routing.Key { return key.Canonical(v.DefaultDomain()) }

// CheckSettings fails if the settings never had a good value. They decide what
// every name means, so no route can be trusted without them.
func (v *View) CheckSettings() error {
	if settings := v.values[SettingsKey]; settings != nil && settings.good == nil {
		return fmt.Errorf("the key %s is bad: %w", SettingsKey, settings.err)
	}
	return nil
}

// ListServices returns the names of the services that backends take their addresses from.
func (v *View) ListServices() map[string]bool {
	names := map[string]bool{}
	for _, b := range v.Cluster.Backends {
		if b.Service != "" {
			names[b.Service] = true
		}
	}
	return names
}

// ListPairs returns the pairs that v was built from, in no order.
func (v *View) ListPairs() api.KVPairs {
	pairs := slices.DeleteFunc(api.KVPairs{v.generation, v.Manifest}, func(p *api.KVPair) bool { return p == nil })
	for _, value := range v.values {
		pairs = append(pairs, value.latest)
	}
	return pairs
}

func isSameWrite(a, b *api.KVPair) bool {
	return a == b || a != nil && b != nil && a.ModifyIndex == b.ModifyIndex
}

// IsSameAs reports whether v, which follows earlier, holds nothing new.
func (v *View) IsSameAs(earlier *View) bool {
	return isSameWrite(v.generation, earlier.generation) && isSameWrite(v.Manifest, earlier.Manifest) &&
		maps.Equal(v.values, earlier.values) && v.Packs == earlier.Packs && slices.EqualFunc(v.ListProblems(), earlier.ListProblems(),
		func(a, b Problem) bool { return a.Key == b.Key && a.Err.Error() == b.Err.Error() })
}

// BuildTable builds the table, given where each service is.
func (v *View) BuildTable(instances map[string]savedtable.Instance) *routing.Table {
	c := v.Cluster
	c.Backends = maps.Clone(c.Backends)
	for name, b := range c.Backends {
		if b.Service != "" {
			b.Address, b.Down = instances[b.Service].Address, !instances[b.Service].Healthy
			c.Backends[name] = b
		}
	}
	for i, p := range v.Packs {
		if p != nil {
			c.Packed[i] = p.Bucket
		}
	}
	return routing.New(&c)
}

func (v *View) gatherSource(name string) {
	if b, known := v.Cluster.Backends[name]; known {
		b.WasSource = true
		v.Cluster.Backends[name] = b
	}
}

// IsEmpty reports whether v is the zero View, which no snapshot has been applied to.
func (v *View) IsEmpty() bool { return v.values == nil }

// GetPair returns the latest pair of an entry's key, or nil.
func (v *View) GetPair(key string) *api.KVPair {
	if value := v.values[key]; value != nil {
		return value.latest
	}
	return nil
}
