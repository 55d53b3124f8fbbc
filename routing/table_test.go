package routing_test

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The command line may give another.
	m.Run()
}

func key(text string) routing.Key {
	k, err := routing.ParseKey(text)
	if err != nil {
		panic(err)
	}
	return k
}

func name(text string) namespace.Name { return key(text).Name() }

// entries reads routes written "KEY BACKEND...".
func entries(routes ...string) []routing.Entry {
	var all []routing.Entry
	for _, route := range routes {
		words := strings.Fields(route)
		all = append(all, routing.Entry{Key: key(words[0]), Spec: &routing.Spec{Backends: words[1:]}})
	}
	return all
}

// cluster has the backends a to d.
func cluster(defaultDomain string, written, packed []routing.Entry) *routing.Cluster {
	c := &routing.Cluster{Routes: written, Backends: map[string]routing.Backend{}}
	c.Settings.Login.DefaultDomain = defaultDomain
	for _, backend := range []string{"a", "b", "c", "d"} {
		c.Backends[backend] = routing.Backend{Address: backend + ".example.org"}
	}
	var buckets [routing.Buckets][]routing.Entry
	for _, e := range packed {
		buckets[e.Key.Bucket()] = append(buckets[e.Key.Bucket()], e)
	}
	for i, bucket := range buckets {
		if bucket != nil {
			c.Packed[i] = routing.NewBucket(defaultDomain, bucket)
		}
	}
	return c
}

func names(backends []*routing.Backend) string {
	var all []string
	for _, b := range backends {
		all = append(all, b.Name)
	}
	return strings.Join(all, " ")
}

func expectRoutes(t *testing.T, table *routing.Table, want map[string]string) {
	t.Helper()
	for mailbox, want := range want {
		got := "nothing"
		if route := table.Lookup(name(mailbox)).Route; route != nil && route.Err != nil {
			got = "unavailable"
		} else if route != nil {
			got = table.MatchedKey(name(mailbox)).String() + " " + names(route.Backends)
		}
		if got != want {
			t.Errorf("%s matches %q, want %q", mailbox, got, want)
		}
	}
}

func TestLongestMatchThenDomainThenDefault(t *testing.T) {
	routes := entries("default a", "domain/example.net b", "user/ann c", "user/ann/Archive/2019 d", "shared/news b a", "user/gone missing", "user/half a missing")
	for _, table := range []*routing.Table{routing.New(cluster("", routes, nil)), routing.New(cluster("", nil, routes))} {
		expectRoutes(t, table, map[string]string{
			"user/ann": "user/ann c", "user/ann2": "default a", "user/ann/Archive": "user/ann c",
			"user/ann/Archive/2019/May": "user/ann/Archive/2019 d", "user/ann/Archive/20190": "user/ann c",
			"user/ann@example.net": "domain/example.net b", "shared@example.net/news": "domain/example.net b",
			"shared/news/go": "shared/news b a", "shared": "default a",
			"user/gone/Drafts": "unavailable", "user/half": "unavailable",
		})
	}
	expectRoutes(t, routing.New(cluster("", entries("user/ann a"), nil)), map[string]string{"user/bob": "nothing"})
}

func TestDefaultDomainIsLeftOut(t *testing.T) {
	c := cluster("Example.org", entries("domain/example.org b", "shared@example.org/x c", "default a"), entries("user/ann@EXAMPLE.org d"))
	c.Holds = []routing.Hold{{ID: "h", Root: name("user/ann@example.org/A")}}
	c.Settings.NamespacesFor = map[string]namespace.Layout{"user/ann@example.org": {Shared: "Ann's"}, "domain/example.org": {Shared: "Ours"}}
	table := routing.New(c)
	expectRoutes(t, table, map[string]string{
		"user/ann": "user/ann d", "user/bob": "domain/example.org b", "shared/x": "shared/x c", "user/bob@example.net": "default a",
	})
	if !table.Held(name("user/ann/A/B")) || table.Held(name("user/ann/AB")) || table.Held(name("user/ann")) {
		t.Error("the hold does not cover exactly user/ann/A")
	}
	for user, want := range map[string]string{"ann": "Ann's", "bob": "Ours", "ann@example.net": ""} {
		if got := table.Layout(user).Shared; got != want {
			t.Errorf("%s sees %q, want %q", user, got, want)
		}
	}
}

func TestLostBucketNeverFallsThrough(t *testing.T) {
	c := cluster("", entries("default a", "user/ann/Drafts b"), nil)
	c.Packed[key("user/ann").Bucket()] = routing.BrokenBucket(errors.New("lost"))
	expectRoutes(t, routing.New(c), map[string]string{
		"user/ann": "unavailable", "user/ann/Drafts/x": "unavailable", "user/ann/Drafts": "user/ann/Drafts b", "user/bob": "default a",
	})
	c.Packed[key("domain/example.net").Bucket()] = routing.BrokenBucket(errors.New("lost"))
	expectRoutes(t, routing.New(c), map[string]string{"user/bob@example.net": "unavailable"})
}

func TestDomains(t *testing.T) {
	c := cluster("example.org", entries("default a", "domain/one.test b", "shared@three.test/x d"), entries("user/ann@two.test/Old c", "user/bob d"))
	c.Settings.Login.Domains = []string{"Four.test"}
	table := routing.New(c)
	for range 2 { // The second answer is cached.
		for domain, want := range map[string]string{"": "a d", "example.org": "a d", "one.test": "b", "two.test": "a c", "three.test": "a", "four.test": "a", "other.test": "a"} {
			if got := names(table.UserBackends(domain)); got != want {
				t.Errorf("the users of %q are on %q, want %q", domain, got, want)
			}
			if got := table.KnowsDomain(domain); got != (domain != "other.test") {
				t.Errorf("KnowsDomain(%q) = %t", domain, got)
			}
		}
	}
}

func TestRoutesThatCannotBeServed(t *testing.T) {
	c := cluster("", nil, nil)
	c.Backends["foreign"] = routing.Backend{Public: "imap.example.net"}
	table := routing.New(c)
	for want, spec := range map[string]routing.Spec{
		"the backends are a, b":        {Backends: []string{"e"}},
		"refer needs a public address": {Backends: []string{"a"}, Mode: routing.ModeRefer},
		"login_referral: needs":        {Backends: []string{"a"}, LoginReferral: true},
		"must be refer":                {Backends: []string{"foreign"}},
		"twice":                        {Pool: []string{"a", "a"}},
		"needs a route for a subtree":  {Backends: []string{"a"}, Mount: "x"},
	} {
		if r := table.Resolve(key("default"), &spec); r.Err == nil || !strings.Contains(r.Err.Error(), want) || r.Backends != nil {
			t.Errorf("%s gives %+v, want the error %q", &spec, r, want)
		}
	}
}

func TestPoolSpreadsUsersAndDisplacesFew(t *testing.T) {
	table := routing.New(cluster("", nil, nil))
	pool := func(members ...string) *routing.Route {
		return table.Resolve(key("default"), &routing.Spec{Pool: members})
	}
	all, reordered, smaller := pool("a", "b", "c", "d"), pool("d", "c", "b", "a"), pool("a", "b", "c")
	load := map[string]int{}
	for i := range 2000 {
		user := name(fmt.Sprint("user/u", i))
		order := all.Candidates(user)
		load[order[0].Name]++
		if names(order) != names(reordered.Candidates(user.Child("Drafts"))) {
			t.Fatalf("%s has two orders", user)
		}
		if names(slices.DeleteFunc(order, func(b *routing.Backend) bool { return b.Name == "d" })) != names(smaller.Candidates(user)) {
			t.Fatalf("%s moves when another member leaves", user)
		}
	}
	if least := slices.Min(slices.Collect(maps.Values(load))); len(load) != 4 || least < 430 {
		t.Errorf("the load is uneven: %v", load)
	}
}

func TestTableAgreesWithAPlainMap(t *testing.T) {
	mailbox := rapid.Custom(func(t *rapid.T) namespace.Name {
		root := rapid.SampledFrom([]string{"user/a", "user/ab", "user/a@x.test", "shared", "shared@x.test"}).Draw(t, "root")
		return name(root).Child(rapid.SliceOfN(rapid.SampledFrom([]string{"a", "a b", "ab"}), 0, 3).Draw(t, "path")...)
	})
	routes := rapid.MapOfN(mailbox, rapid.SampledFrom([]string{"a", "b", "c"}), 0, 20)
	rapid.Check(t, func(t *rapid.T) {
		var layers [2][]routing.Entry
		model := map[namespace.Name]string{}
		for i := range layers { // The written routes come second, and win.
			for n, backend := range routes.Draw(t, "routes") {
				model[n] = backend
				layers[i] = append(layers[i], routing.Entry{Key: routing.KeyOf(n), Spec: &routing.Spec{Backends: []string{backend}}})
			}
		}
		table := routing.New(cluster("", layers[1], layers[0]))

		n := mailbox.Draw(t, "mailbox")
		root := n
		for ok := true; ok && model[root] == ""; {
			root, ok = root.Parent()
		}
		if m := table.Lookup(n); m.Root != root || !root.IsZero() && names(m.Route.Backends) != model[root] {
			t.Fatalf("%s matches %s, want %s on %s", n, m.Root, root, model[root])
		}
		all, beneath := map[namespace.Name]string{}, map[namespace.Name]string{}
		for k, route := range table.All() {
			all[k.Name()] += names(route.Backends)
		}
		if !maps.Equal(all, model) || table.Len() != len(model) {
			t.Fatalf("the table has %d routes, %v; want %v", table.Len(), all, model)
		}
		for _, m := range table.Beneath(n) {
			beneath[m.Root] += names(m.Route.Backends)
		}
		if maps.DeleteFunc(model, func(m namespace.Name, _ string) bool { return m == n || !n.Contains(m) }); !maps.Equal(beneath, model) {
			t.Fatalf("beneath %s are %v, want %v", n, beneath, model)
		}
	})
}

func TestLookupDoesNotAllocate(t *testing.T) {
	table := routing.New(cluster("", entries("default a", "user/ann/A b"), entries("user/ann c", "user/ann/A/B d", "domain/x.test b")))
	for _, text := range []string{"user/ann", "user/ann/A/B/C", "user/bob@x.test/Y", "shared/z"} {
		n := name(text)
		if allocations := testing.AllocsPerRun(10, func() { table.Lookup(n).Route.Candidates(n) }); allocations != 0 {
			t.Errorf("looking up %s allocates %v times", n, allocations)
		}
	}
}

// A key's bucket is part of the stored format.
func TestBucketsAreStable(t *testing.T) {
	for text, want := range map[string]int{"user/alice": 248, "user/alice@example.org/Archive": 248, "shared/news": 44, "default": 229, "domain/example.org": 98} {
		if got := key(text).Bucket(); got != want {
			t.Errorf("%s is in bucket %d, want %d", text, got, want)
		}
	}
}

func FuzzKey(f *testing.F) {
	for _, seed := range []string{"default", "domain/Example.org", "user/Ann@x.test/a=2Fb", "example.com!user.mc^coy", "x!a!b.c", "user/a/../b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		allocationtest.Limit(t, len(text))
		k, err := routing.ParseKey(text)
		if err != nil {
			return
		}
		if again, err := routing.ParseKey(k.String()); again != k {
			t.Errorf("%q is written %q, which reads as %q (%v)", text, k, again, err)
		}
	})
}
