package lab

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

// A Cluster is a routing table, each entry in one line of YAML.
type Cluster struct {
	Settings string            // such as "{namespaces: {style: classic}}"
	Backends map[string]string // see [Entry]
	Routes   map[string]string // such as "user/bob": "[mail1, mail2]"
}

// Entry returns the entry of a backend without TLS, with any more fields.
func Entry(addr string, fields ...string) string {
	return "{" + strings.Join(append([]string{fmt.Sprintf("address: %q, tls: none", addr)}, fields...), ", ") + "}"
}

// YAML returns the cluster section of a configuration file.
func (c Cluster) YAML() string {
	var text strings.Builder
	text.WriteString("cluster:\n")
	if c.Settings != "" {
		fmt.Fprintf(&text, "  settings: %s\n", c.Settings)
	}
	section := func(name string, entries map[string]string) {
		fmt.Fprintf(&text, "  %s:\n", name)
		for _, key := range slices.Sorted(maps.Keys(entries)) {
			fmt.Fprintf(&text, "    %q: %s\n", key, entries[key])
		}
	}
	section("backends", c.Backends)
	section("routes", c.Routes)
	return text.String()
}

// Store writes the cluster to Consul under the prefix "imapproxy", and returns
// the consul section of a configuration file that reads it.
func (c Cluster) Store(t testing.TB, consul *Consul) string {
	t.Helper()
	if c.Settings != "" {
		consul.Put(t, "imapproxy/settings", c.Settings)
	}
	for name, entry := range c.Backends {
		consul.Put(t, "imapproxy/backends/"+name, entry)
	}
	for name, entry := range c.Routes {
		consul.Put(t, "imapproxy/routes/"+name, entry)
	}
	return fmt.Sprintf("consul: {address: %q, prefix: imapproxy}\n", consul.Addr)
}
