package routefile_test

import (
	"bytes"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routefile"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

func table() *routing.Table {
	c := &routing.Cluster{Backends: map[string]routing.Backend{"a": {Address: "a"}, "b": {Address: "b", Public: "b"}}}
	c.Settings.Login.DefaultDomain = "example.org"
	return routing.New(c)
}

func TestFilesAsPeopleExportThem(t *testing.T) {
	const want = "name,backends,mode\nuser/ann,a b,\nuser/zoë,b,refer\n"
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("user/ann\ta,b\r\nuser/zoë\tb\trefer\r\n")
	for _, text := range []string{
		want, wide,
		"user/ann,\"a, b\"\ruser/zoë,b,refer",
		"\uFEFFsep=;\r\nuser/ann;a,b;\r\n;;\r\nuser/zoë;b;Refer;;;;\r\n",
		"user/ann;a,b\nuser/zoë;b;refer\n",
		"# routes\n\n user/Ann , a;b \nuser/zoë, \"b\", refer\nuser/ann@example.org,a b\n",
		"Routes, May\n\nId,Mode,Back-ends,Name\n1,NULL,a|b,user.ann\nId,Mode,Back-ends,Name\n2,refer,b,user/zoë\n",
		"User\tServer\tMode\nann\ta b\nZoë\tb\trefer\n",
	} {
		var got strings.Builder
		file, err := routefile.Read([]byte(text), table())
		if err == nil {
			err = routefile.Write(&got, file.Routes)
		}
		if err != nil || got.String() != want {
			t.Errorf("%q reads as %q (%v)", text, &got, err)
		}
	}
}

func TestErrorsNameTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"user/ann,a\nuser/bob,z":                        `line 2: user/bob: there is no backend "z"`,
		"user/ann,a\n\nuser/ANN@example.org,b":          "line 3: user/ann@example.org already has another route on line 1",
		"user/ann,a,b":                                  `line 1: user/ann: mode: "b" is not one of proxy, auto, refer`,
		"name,backends\nuser/ann,a,b":                   `line 2: "b" is beyond the last column`,
		"user/ann,a,refer":                              "line 1: user/ann: mode: refer needs a public address",
		"user/ann":                                      "line 1: user/ann: names no backend",
		"ann,a":                                         `needs the header "user,backends"`,
		"user,backend\nuser.one,a":                      `line 2: "user.one" may be a user or a route`,
		"user/ann,a\n\"user/bob,a\nuser/eve,a":          "line 2: a quotation mark is not closed",
		"user/ann,a\nuser/zo\xeb,a":                     "line 2: the text is not UTF-8",
		"user/ann,z\nname,backends\nuser/bob,a":         "line 1: a route stands above the header",
		"user/ann,a,auto,checked":                       `line 1: "checked" is beyond the last column`,
		"name,backend,mount\nshared/x,a,m\ndefault,a,m": "line 3: default: mount: needs a route for a subtree",
		"PK\x03\x04":                                    "save the sheet as CSV",
		strings.Repeat("user/ann,z\n", 25):              "and 5 more",
	} {
		if _, err := routefile.Read([]byte(text), table()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

// FuzzRead shows that whatever can be imported is exported without loss.
func FuzzRead(f *testing.F) {
	f.Add([]byte("name,backends,mode,mount,options\ndefault,a b,,,pool\n\"user/ann/a, \"\"b\"\"; \",b,refer,\" #news.\",replicated login_referral\nshared/a=2Fb,a\n"))
	f.Add([]byte("user;server\nann;a\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		allocationtest.Limit(t, len(data))
		file, err := routefile.Read(data, table())
		if err != nil {
			return
		}
		var exported bytes.Buffer
		if err := routefile.Write(&exported, file.Routes); err != nil {
			t.Fatal(err)
		}
		if again, err := routefile.Read(exported.Bytes(), table()); err != nil || !reflect.DeepEqual(again.Routes, file.Routes) {
			t.Errorf("%q is exported as %q, which reads differently (%v)", data, &exported, err)
		}
	})
}

func siteTable(t *testing.T) *routing.Table {
	return routingtest.Table(t, `backends: {mail1: {address: "imap-a.example.org:143"}, mail2: {address: "10.0.0.2:143"}, mail3: {address: "10.0.0.2:1143"}}`)
}

func TestMapsThatSitesAlreadyHave(t *testing.T) {
	const want = "name,backends,mode\nuser/ann@example.org,mail1,\nuser/zoë@example.org,mail2,\n"
	for _, text := range []string{
		"username,domain,password,host\nann,example.org,hunter2,mail1\nzoë@example.org,example.org,hunter2,mail2\n",
		"Ann Lee <ann@example.org>,MAIL1\nmailto:zoë@example.org,10.0.0.2:143\n",
		"'ann@example.org';imap-a.example.org.\n\u200bzoë@example.org;mail2\n",
		"Name,Email,Server\nAnn Lee,ann@example.org,imap-a\nZoë,zoë@example.org,mail2\n",
		"Email Address\tMail Server\tPort\nann@example.org\tmail1\t143\nzoë@example.org\t10.0.0.2\t143\n",
		"      mail       | mailhost \n-----------------+----------\n ann@example.org | mail1\n zoë@example.org | mail2\n(2 rows)\n\n",
		"+------+------+\n| user | host |\n+------+------+\n| ann@example.org | mail1 |\n| bob | NULL |\n| zoë@example.org | mail2 |\n+------+------+\n3 rows in set (0.00 sec)\n",
		"version: 1\n\ndn: dc=example\ndc: example\n\n# ann\ndn: uid=ann,dc=example\nuid: ann\nmail: ann@exa\n mple.org\nuserPassword: hunter2\nmailHost: imap-a.example.org\n\n" +
			"dn:: dWlkPXpvw6ssZGM9ZXhhbXBsZQ==\nmail:: em/Dq0BleGFtcGxlLm9yZw==\nMAILHOST: mail2\n",
		"ann@example.org:{PLAIN}host=x::::::proxy=y host=mail1\nbob:{PLAIN}hunter2:1:1::/home/bob::\nzoë@example.org:{PLAIN}a,b::::::host=10.0.0.2 port=143\n",
		"user_id,email,host\n17,ann@example.org,mail1\n18,zoë@example.org,mail2\n",
		"email,host,note\nann@example.org,mail1,\"two\nlines\"\nzoë@example.org,mail2,5\" disk\n",
		" mail | host | password\n------+------+---\n ann@example.org | mail1 | \"x9k\n zoë@example.org | mail2 | y\"\n",
		"ann@example.org:imap-a.example.org\nzoë@example.org:10.0.0.2:143\n",
		"example.org!user.ann\t1 mail1!default ann\tlrs\t\nexample.org!user.ann.Sent\t1 mail1!default ann\tlrs\t\n" +
			"example.org!user.gone\t17 mail1!default \nexample.org!user.zo&AOs-\t1 mail2!default zoë\tlrs\t\n",
		`{"example.org!user.ann": {"mbtype": "er", "server": "mail1"}, "example.org!user.ann.#calendars": {"mbtype": "cr", "server": "mail2"},
		  "example.org!DELETED.user.ann.Old.6B2D": {"mbtype": "er", "server": "mail2"}, "example.org!user.zo&AOs-": {"mbtype": "er", "server": "mail2"}}`,
	} {
		var got strings.Builder
		file, err := routefile.Read([]byte(text), siteTable(t))
		if err == nil {
			err = routefile.Write(&got, file.Routes)
		}
		if err != nil || got.String() != want {
			t.Errorf("%q reads as %q (%v)", text, &got, err)
		}
	}
}

func TestFlagsSettleWhatAFileLeavesOpen(t *testing.T) {
	for _, test := range []struct {
		text, refusal string
		options       routefile.Hints
		want          string
	}{
		{"user.john.doe@example.org,mail1", "--names", routefile.Hints{Names: routefile.Logins}, "user/user.john.doe@example.org,mail1,"},
		{"uid,room,host\n1001,7,mail1", "--name-column", routefile.Hints{NameColumn: "uid"}, "user/1001,mail1,"},
		{"ann,mail1", "--names logins", routefile.Hints{Names: routefile.Logins}, "user/ann,mail1,"},
		{"user,kennung,host\nAnn Lee,ann,mail1", "--name-column", routefile.Hints{NameColumn: "Kennung"}, "user/ann,mail1,"},
		{"user.mc^coy\t0 default x\tl\t\nuser.mc^coy.A\t0 default \nnews.a^b\t0 default \n", "--backend", routefile.Hints{Backend: "mail1"}, "shared/news/a.b,mail1,\nuser/mc.coy,mail1,"},
	} {
		if _, err := routefile.Read([]byte(test.text), siteTable(t)); err == nil || !strings.Contains(err.Error(), test.refusal) {
			t.Errorf("%q: got %v, want a word of %s", test.text, err, test.refusal)
		}
		var got strings.Builder
		file, err := test.options.Read([]byte(test.text), siteTable(t))
		if err != nil || routefile.Write(&got, file.Routes) != nil || got.String() != "name,backends,mode\n"+test.want+"\n" {
			t.Errorf("%q reads as %q (%v)", test.text, &got, err)
		}
	}
}

func TestNoErrorShowsAPassword(t *testing.T) {
	for text, want := range map[string]string{
		"ann:{PLAIN}hunter2:1:1::/home/ann::\n":                                                 "no user has a host=",
		"ann:hunter2\n":                                                                         "no user has a host=",
		"ann:hunter2::::::host=elsewhere\n":                                                     `no backend "elsewhere"`,
		"ann:hunter2::::::host=10.0.0.2\n":                                                      "any of the backends mail2, mail3",
		"ann:hunter2::::::host=mail1 destuser=bob pass=hunter2\n":                               "destuser",
		"ann@example.org,hunter2,mail1\n":                                                       "name the columns in a header",
		"ann@example.org,mail1,auto,hunter2\n":                                                  "beyond the last column",
		"ann@example.org hunter2 mail1\n":                                                       "no login name",
		"ann hunter2 mail1\n":                                                                   "must start with user/",
		"user,host,password\nann,hunter2\n":                                                     "name the columns",
		"user,password,host\nann,a,hunter2,mail1\n":                                             "beyond the last column",
		"dn: uid=ann\nmail: ann\nmailHost: mail1\nhunter2\n":                                    "line 4: this is not a line of LDIF",
		"dn: uid=ann\nmailHost: mail1\nuserPassword:: hunter2!\n":                               "not base64",
		"ann@example.org {SHA}hunter2/xyz mail1\n":                                              "must start with user/",
		"Users\nann:hunter2:1:1::/home/ann::host=mail1\n":                                       "must start with user/",
		"user,password,host,comment\nann,abc,hunter2,mail1,\n":                                  "name the columns",
		"ann:mail1\nbob:hunter2\neve:10.0.0.2\n":                                                "line 3: what follows the user",
		"email\tname\thost\na@x\t\"A\" Lee\tmail1\ne@x\tEve \"E\"\tmail2\n":                     "line 2: a quotation mark",
		"dn: uid=ann\nmail: ann\nmailHost: mail1\n\nsearch: 2\nresult: 4 Size limit exceeded\n": "incomplete",
		"user.ann\t1 mail1!default \nuser.Ann\t1 mail2!default \n":                              "user/ann is on both",
		`{"password": "hunter2"}`:                                                               "no other JSON",
		`{"user.ann": {"mbtype": "E"}}`:                                                         "not known",
		"user,domain,host\nann@example.org,example.net,mail1\n":                                 "is not in the domain",
	} {
		if _, err := routefile.Read([]byte(text), siteTable(t)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestAPortTellsBackendsOfOneHostApart(t *testing.T) {
	table := routingtest.Table(t, `backends: {mail1: {address: "mail1:143"}, second: {address: "mail1:1143"}}`)
	for _, text := range []string{"user,host,port\nann,mail1,1143\n", "ann:x::::::host=mail1 port=1143\n"} {
		if file, err := routefile.Read([]byte(text), table); err != nil || file.Routes[0].Spec.Backends[0] != "second" {
			t.Errorf("%q reads as %v (%v)", text, file, err)
		}
	}
}

func TestEveryFormOfAPerditionMapIsImportedOrNamed(t *testing.T) {
	const ann = "user/ann,mail2,"
	for text, expected := range map[string]string{
		"ann:ann@10.0.0.2:143":                        ann,
		"ann:10.0.0.2:imap":                           ann,
		"Ann:ann@mail2:IMAP2":                         ann,
		"ann:imap-a.example.org:110":                  "user/ann,mail1,",
		"ann@example.org:ann@example.org@mail2":       "user/ann@example.org,mail2,",
		"@example.org:mail2":                          "domain/example.org,mail2,",
		"# map\n^ann$: ann@10.0.0.2:143 # Ann":        ann,
		`^a\.b@example\.org$ mail2`:                   "user/a.b@example.org,mail2,",
		"user,servername,port\nann,ann@10.0.0.2,imap": ann,
		"dn: uid=ann\nuid: ann\nusername: ann\nmailhost: 10.0.0.2\nport: 1143": "user/ann,mail3,",

		"ann:mail1\nbob:hunter2@mail2":                          "line 2: it renames the user",
		"user,servername\nann,hunter2@mail2":                    "line 2: it renames the user",
		"dn: uid=ann\nuid: ann\nusername: bob\nmailhost: mail2": "line 1: it renames the user",
		"ann:ann@elsewhere":                                     "line 1: what follows the user",
		"ann:10.0.0.2:gopher":                                   "line 1: what follows the user",
		"192.0.2.1:mail1":                                       "line 1: the key is an IP address",
		"^ann$: mail1\n^[a-k]: mail2":                           "line 2: a regular expression",
		"(.*)@(.*): $1_$2@mail1":                                "line 1: a regular expression",
		"^ann$: elsewhere":                                      `line 1: user/ann: `,
	} {
		var actual strings.Builder
		file, err := routefile.Read([]byte(text), siteTable(t))
		if err != nil {
			actual.WriteString(err.Error())
		} else if err := routefile.Write(&actual, file.Routes); err != nil {
			t.Fatal(err)
		}
		if !strings.Contains(actual.String(), expected) || strings.Contains(actual.String(), "hunter2") {
			t.Errorf("%q reads as %q, expected %q", text, &actual, expected)
		}
	}
}
