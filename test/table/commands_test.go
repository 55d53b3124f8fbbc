package table

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestCommandsEditTheClusterInConsul(t *testing.T) {
	t.Parallel()
	consul := lab.StartConsul(t, lab.ConsulOptions{})
	o := rig.NewOperator(t, fmt.Sprintf("consul: {address: %q}", consul.Addr))
	o.Expect("check", 1, "...FAIL table: it needs a backend and a route...")
	o.Expect("backend set one 127.0.0.1:1 --tls none", 0, "Added the backend one...")
	o.Expect("backend set two --address 127.0.0.1:2", 0, "Added...")
	o.Expect("backend set two --public two.example.org", 0, "Changed...")
	o.Expect("backend set two --tls ssl", 1, "...not one of starttls, implicit, none")
	o.Expect("route set default three", 1, `...no backend "three"; the backends are one, two`)
	o.Expect("route set default one two --pool", 0, "default now routes to one, two (mode auto, pool). This moves no mail...")
	o.Expect("route set example.com!user.mc^coy.Old two --mode refer --mount Attic --yes", 0, "user/mc.coy@example.com/Old now routes...no master login")
	if got := consul.CLI(t, "kv", "get", "imapproxy/routes/user/mc.coy=40example.com/Old"); !strings.Contains(got, `"refer"`) {
		t.Errorf("the key holds %q", got)
	}
	o.Expect("route get user/mc.coy@example.com/Old/2019 --json", 0, `{"name":"user/mc.coy@example.com/Old/2019","route":"user/mc.coy@example.com/Old",`+
		`"mode":"refer","backends":[{"name":"two","address":"127.0.0.1:2","public":"two.example.org"}],"mount":"Attic","held":false}`)

	o.Expect("route import "+lab.WriteFile(t, o.Dir, "bad.csv", "user/ann,one\nuser/bob,nine\n"), 1, "...nothing was imported: ...bad.csv: line 2: ...")
	file := lab.WriteFile(t, o.Dir, "users.csv", "name;backends\r\nuser/ann;two,one\r\nuser/zo\xeb;two\r\n")
	o.Expect("route import "+file, 1, "...line 3: ...--encoding...")
	o.Expect("route import --dry-run --encoding windows-1252 "+file, 0, "Would import 2 routes: 2 new...")
	o.Expect("route get user/ann", 0, "name user/ann route default ...")
	o.Expect("route import --yes --encoding windows-1252 "+file, 0, "Imported 2 routes: 2 new...")
	o.Expect("route list user/zoë", 0, "NAME BACKENDS MODE NOTES user/zoë two auto -")

	exported := o.Expect("route export", 0, "name,backends,mode,mount,options default,one two,,,pool user/ann,two one,,, ...")
	o.Expect("route import --replace "+lab.WriteFile(t, o.Dir, "empty.csv", ""), 1, "...holds no routes")
	o.Expect("route import --replace --absorb "+lab.WriteFile(t, o.Dir, "all.csv", exported), 0, "...2 new, 0 changed, 2 unchanged; 0 removed; 2 keys absorbed...")
	if again := o.Expect("route export", 0, "..."); again != exported {
		t.Errorf("exported\n%s\nand after importing that\n%s", exported, again)
	}

	o.Expect("backend drain two", 0, "two is draining...only choice of 2 routes...")
	o.Expect("backend list", 0, "...one 127.0.0.1:1 none - - 2 - 0+ 1 - - down two 127.0.0.1:2 starttls two.example.org - 4 draining 2+ 1 - - down")
	o.Expect("backend undrain nine", 1, `...no backend "nine"...`)
	o.Expect("route delete --yes user/zoë", 0, "Deleted...")
	o.Expect("backend delete one", 1, "...named by 2 routes (default, user/ann)...")
	o.Expect("backend delete one --force --yes", 0, "Deleted...")
	o.Expect("route get user/ann --json", 1, "imapproxy: user/ann is unavailable...")

	consul.Put(t, "imapproxy/proxies/gone/host-7", `{"host": "host", "pid": 7, "stopped": true}`)
	o.Expect("proxy list", 0, "...gone host 7 0 stopped")
	o.Expect("proxy forget gone", 0, "Forgot gone...")
	o.Expect("proxy list", 0, "ID HOST PID HOLDS STATE")
}

func TestRouteSetWarnsOfHiddenMailboxes(t *testing.T) {
	t.Parallel()
	consul, user := lab.StartConsul(t, lab.ConsulOptions{}), lab.NewUser(t)
	for _, kind := range []lab.Kind{lab.Dovecot1, lab.CyrusClassic} {
		home, root := lab.Shared(t, kind), "user/"+user
		c := home.Login(t, user)
		for _, name := range []string{"Old", "Old/2019", "Old/Kept", "Older"} {
			c.Create(home.Personal + strings.ReplaceAll(name, "/", home.Delimiter))
		}
		o := rig.NewOperator(t, lab.Cluster{
			Backends: map[string]string{"home": home.Entry("master: cluster"), "far": lab.Entry("127.0.0.1:1")},
			Routes:   map[string]string{"default": "home", root: "home", root + "/Old": "home", root + "/Old/Kept": "home"},
		}.Store(t, consul))
		o.Expect("route set "+root+"/New far", 0, "...imapproxy move does.")
		o.Expect("route set "+root+"/Old far home", 0, "...imapproxy move does.")
		o.Expect("route set "+root+"/Old home --yes", 0, "...")
		o.Expect("route set "+root+"/Old far --yes", 0, fmt.Sprintf("...on home are now hidden (2 in all): %s/Old, %[1]s/Old/2019", root))
	}
}

func TestCheckAndReadingWorkOnAClusterInTheFile(t *testing.T) {
	t.Parallel()
	server, user := lab.Shared(t, lab.Dovecot1), lab.NewUser(t)
	cluster := lab.Cluster{
		Backends: map[string]string{"home": server.Entry("master: cluster"), "foreign": "{public: imap.invalid}"},
		Routes:   map[string]string{"user/" + user: "home", "domain/example.net": "home"},
	}
	o := rig.NewOperator(t, cluster.YAML())
	o.Expect("check", 0, "ok file: ... ok table: 2 routes, 2 backends ok backend foreign: ...not contacted ok backend home: ...master login for "+user)
	o.Expect("route get user/ann@example.net/x", 0, "...route domain/example.net backend home at "+server.Addr+" mode auto")
	o.Expect("route get domain/example.net", 0, "...route domain/example.net...")
	o.Expect("route get shared/x", 1, "...no route matches shared/x")
	o.Expect("route set default home", 1, "...needs Consul...")
	o.Expect("backend drain home", 1, "...needs Consul...")

	cluster.Backends["dead"] = lab.Entry(lab.FreeAddr(t))
	o = rig.NewOperator(t, cluster.YAML())
	lab.WriteFile(t, o.Dir, "master.secret", "wrong")
	o.Expect("check --offline", 0, "ok file: ...")
	o.Expect("check", 1, "...FAIL backend dead: ...refused...FAIL backend home: the master login for ...found 2 problems")
}
