package site

import (
	"errors"
	"testing"

	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestSettingsChangeOneKey(t *testing.T) {
	f := newDovecotFixture(t, "alice", "bob", "carol@example.com")
	f.Expect("settings get", 0, "{}")
	f.Expect("settings set login.default_domain example.org", 0, "Set login.default_domain.")
	f.Expect("settings set require_registration true", 0, "Set require_registration.")
	f.Expect("settings set namespaces_for.domain/example.com {unclosed", 1, "...the value of namespaces_for...")
	f.Expect("settings set login.domains [example.com,example.net]", 0, "Set login.domains.")
	f.Expect("settings get login.default_domain", 0, "example.org")

	f.Expect("settings set login.default_domian x", 1, "...is not one of default_domain, qualify...")
	f.Expect("settings set soft_delete_retention soon", 1, "...nothing was changed...is not a duration...")
	f.Expect("settings set other_users_on typo", 1, `...no backend "typo"`)
	f.Expect("settings set login.default_domain exmaple.org", 1, "warning: this would strand 2 users, ...: alice, bob ...--yes...")
	f.Expect("settings unset login.default_domain", 1, "...strand 2 users...")
	f.Expect("settings get", 0, "login: default_domain: example.org domains: [example.com, example.net] require_registration: true")

	f.Expect("settings unset login --yes", 0, "Unset login. ...")
	f.Expect("settings get login.qualify", 0, "login.qualify is not set...")
	f.Expect("settings unset require_registration", 0, "Unset require_registration.")
	f.Expect("settings get", 0, "{}")

	f.Put("settings", "soft_delete_retention: soon")
	f.Expect("settings set soft_delete_retention 30d", 0, "Set ...")
}

func TestWriteSettingsRejectsConcurrentChange(t *testing.T) {
	t.Parallel()
	server := lab.SharedConsul(t)
	c := rig.NewLiveCluster(t, server, nil)
	store, err := consul.Open(consul.Options{Address: server.Addr, Prefix: c.User})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	_, index, err := store.ReadSettings(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	c.Expect("settings set soft_delete_retention 30d", 0, "Set ...")
	if err := store.WriteSettings(t.Context(), []byte("{}"), index); !errors.Is(err, consulkv.ErrConflict) {
		t.Errorf("got %v, expected a conflict", err)
	}
	c.Expect("settings get soft_delete_retention", 0, "30d")
}

func TestRoutesFileIsChecked(t *testing.T) {
	t.Parallel()
	o := rig.NewOperator(t, "cluster: {routes_file: map.csv, routes: {user/bob: one}, backends: {one: {address: '127.0.0.1:1'}, two: {address: '127.0.0.1:2'}}}\n")
	o.Expect("route list", 1, "...map.csv is missing or empty...")
	o.Expect("serve", 1, "...map.csv is missing or empty...")
	lab.WriteFile(t, o.Dir, "map.csv", "user/alice,typo\n")
	o.Expect("route list", 1, "...routes_file...typo...")
	lab.WriteFile(t, o.Dir, "map.csv", "user/alice,two\nuser/bob,two\n")
	o.Expect("route export", 0, "name,backends,mode user/alice,two, user/bob,one,")
}
