// Package routingtest makes tables and names from text, for the quick tests of other packages.
package routingtest

import (
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/strictyaml"
	"github.com/imapproxy/imapproxy/routing"
)

// Table reads the content of a configuration file's cluster section. It adds a hold on each of heldRoots.
func Table(t testing.TB, text string, heldRoots ...string) *routing.Table {
	t.Helper()
	var section struct {
		Settings routing.Settings           `json:"settings"`
		Backends map[string]routing.Backend `json:"backends"`
		Routes   map[string]routing.Spec    `json:"routes"`
	}
	if err := strictyaml.Unmarshal([]byte(text), &section); err != nil {
		t.Fatal(err)
	}
	c := routing.Cluster{Settings: section.Settings, Backends: section.Backends}
	for text, spec := range section.Routes {
		c.Routes = append(c.Routes, routing.Entry{Key: Key(t, text), Spec: &spec})
	}
	for _, root := range heldRoots {
		c.Holds = append(c.Holds, routing.Hold{ID: root, Root: Name(t, root)})
	}
	return routing.New(&c)
}

// Key reads the key of a route.
func Key(t testing.TB, text string) routing.Key {
	t.Helper()
	key, err := routing.ParseKey(text)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

// Name reads a canonical name.
func Name(t testing.TB, text string) namespace.Name {
	t.Helper()
	return Key(t, text).Name()
}
