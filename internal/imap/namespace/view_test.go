package namespace

import (
	"slices"
	"strconv"
	"strings"
	"testing"
)

func mustParse(t *testing.T, text string) Name {
	t.Helper()
	name, err := ParseName(text)
	if err != nil {
		t.Fatal(err)
	}
	return name
}

func testViews() map[string]*View {
	ann, annOrg := Viewer{User: "ann"}, Viewer{User: "ann@example.org"}
	classic := &Layout{Style: "classic", Delimiter: "."}
	dovecot := &Layout{OtherUsers: "user", Shared: "shared"}
	return map[string]*View{
		"alternate":          ClientView(&Layout{}, ann),
		"classic":            ClientView(classic, ann),
		"domain":             ClientView(&Layout{}, annOrg),
		"admin":              ClientView(&Layout{}, Viewer{User: "cyrus", Admin: true}),
		"domain admin":       ClientView(&Layout{}, Viewer{User: "admin@example.org", Admin: true}),
		"dovecot":            BackendView(dovecot, ann, false),
		"dovecot domain":     BackendView(&Layout{OtherUsers: "user", Shared: "shared", QualifyUsers: true}, annOrg, false),
		"cyrus":              BackendView(&Layout{}, ann, true),
		"cyrus classic":      BackendView(classic, ann, true),
		"cyrus anonymous":    BackendView(classic, Viewer{}, true),
		"cyrus domain admin": BackendView(classic, Viewer{User: "admin@example.org", Admin: true}, true),
	}
}

func TestEncode(t *testing.T) {
	t.Parallel()
	views := testViews()
	for _, c := range [][3]string{
		{"alternate", "user/ann", "INBOX"},
		{"alternate", "user/ann/INBOX/x", "INBOX/x"},
		{"alternate", "user/ann/INBOX", "Alt Folders/INBOX"},
		{"alternate", "user/ann/Other Users/x", "Alt Folders/Other Users/x"},
		{"alternate", "user/ann/Other Users2", "Other Users2"},
		{"alternate", "user/ann/a=2Fb", "a=2Fb"},
		{"alternate", "user/ann2/é", "Other Users/ann2/&AOk-"},
		{"classic", "user/ann/a.b", "INBOX.a^b"},
		{"classic", "user/ann/a^b", "INBOX.a=5Eb"},
		{"classic", "user/mc.coy", "user.mc^coy"},
		{"classic", "shared/user/x", "Alt Folders.user.x"},
		{"domain", "user/bob@example.org/x", "Other Users/bob/x"},
		{"domain", "shared@example.org/x", "Shared Folders/x"},
		{"admin", "user/jane@example.org/Drafts", "user/jane/Drafts@example.org"},
		{"admin", "user/jane@example.org/a@b", "user/jane/a@b@example.org"},
		{"admin", "user/jane/a@b", "user/jane/a=40b"},
		{"admin", "shared@example.org/lists", "lists@example.org"},
		{"domain admin", "user/jane@example.org/Drafts", "user/jane/Drafts"},
		{"dovecot", "user/ann/user/x", "Alt Folders/user/x"},
		{"dovecot", "user/bob/user/x", "user/bob/Alt Folders/user/x"},
		{"dovecot", "user/bob/INBOX", "user/bob/Alt Folders/INBOX"},
		{"dovecot", "user/ann/é/\uFFFDR=26D", "&AOk-/R&D"},
		{"dovecot", "user/ann/\uFFFDcaf=E9", "caf\xe9"},
		{"dovecot domain", "user/bob@example.org/x", "user/bob@example.org/x"},
		{"cyrus", "shared/user/bob", "Shared Folders/Alt Folders/user/bob"},
		{"cyrus", `user/ann/\Sent`, `Alt Folders/\Sent`},
		{"cyrus classic", `shared/\Sent`, `Alt Folders.\Sent`},
		{"cyrus classic", "shared/example/org!board", "example.org=21board"},
		{"cyrus anonymous", "shared/user/bob", "Alt Folders.user.bob"},
		{"cyrus domain admin", "user/jane@example.org/Drafts", "user.jane.Drafts@example.org"},
	} {
		view, name := views[c[0]], mustParse(t, c[1])
		if got, ok := view.Encode(name); !ok || got != c[2] {
			t.Errorf("%s encodes %s as %q, %v; expected %q", c[0], name, got, ok, c[2])
		}
		if got, err := view.Parse(c[2]); err != nil || got != name {
			t.Errorf("%s reads %q as %s, %v; expected %s", c[0], c[2], got, err, name)
		}
	}
}

func TestNamesThatAViewRefuses(t *testing.T) {
	t.Parallel()
	views := testViews()
	for view, names := range map[string][]string{
		"alternate": {
			"", "/x", "x/", "a//b", "..", "a/../b", "./a", "a\x00b", "a\r\nb", "caf\xe9", "&AEE-", "&AOk", "&AOk-&AOk-", "a&AC8-b", "&AAA-",
			"Alt Folders/x", "Other Users", "Other Users/", "Other Users/ann", "Other Users/../x", "Shared Folders",
		},
		"classic":            {".x", "INBOX..x", "INBOX.^", "INBOX.^^", "user.ann.x", "user"},
		"domain":             {"Other Users/bob@", "Other Users/bob@example.com@example.org"},
		"domain admin":       {"user/bob@example.com"},
		"dovecot domain":     {"user/bob"},
		"cyrus anonymous":    {"INBOX", "user.bob"},
		"cyrus domain admin": {"user.bob", "user.bob@example.com"},
	} {
		for _, given := range names {
			if name, err := views[view].Parse(given); err == nil {
				t.Errorf("%s reads %q as %s", view, given, name)
			}
		}
	}
}

func TestInternalNames(t *testing.T) {
	t.Parallel()
	for internal, expected := range map[string]string{
		"example.com!user.uhura":          "user/uhura@example.com",
		"example.com!user.uhura.folder-1": "user/uhura@example.com/folder-1",
		"example.com!user.mc^coy":         "user/mc.coy@example.com",
		"example.com!commandcrew":         "shared@example.com/commandcrew",
		"user.Spock.folder-x":             "user/spock/folder-x",
		"user/spock/wow!":                 "user/spock/wow!",
	} {
		if got := mustParse(t, internal).String(); got != expected {
			t.Errorf("%s reads as %s, expected %s", internal, got, expected)
		}
	}
}

func TestCyrusKeepsThePrefixesThatItDoesNotAnnounce(t *testing.T) {
	t.Parallel()
	layout := DiscoverLayout([]Space{{Class: SharedMail, Prefix: "Shared Folders/", Delimiter: "/"}})
	layout.AddCyrusSpaces()
	view := BackendView(layout, Viewer{User: "ann"}, true)
	if got, _ := view.Encode(mustParse(t, "user/ann/Other Users/bob")); got != "Alt Folders/Other Users/bob" || !view.Has(OtherUsers) {
		t.Errorf("got %q; other users are on: %v", got, view.Has(OtherUsers))
	}
}

func TestPatternsAskOnlyForWhatCanMatch(t *testing.T) {
	t.Parallel()
	views := testViews()
	for pattern, expected := range map[string][]string{
		"*":                 {"*"},
		"Archive/%":         {"Archive*"},
		"Other Users/%":     {"user/*"},
		"Other Users/bob/*": {"user/bob*"},
		"Shared Folders/a":  {"shared/a*"},
	} {
		got := views["dovecot"].Patterns(views["alternate"].Scopes(pattern))
		if !slices.Equal(got, expected) {
			t.Errorf("%s asks for %q, expected %q", pattern, got, expected)
		}
	}
}

func TestManyScopesShareAPattern(t *testing.T) {
	t.Parallel()
	var scopes []Scope
	for i := range 1000 {
		scopes = append(scopes, Scope{Root: Shared("").Child(strconv.Itoa(i))})
	}
	if got := testViews()["dovecot"].Patterns(scopes); !slices.Equal(got, []string{"shared/*"}) {
		t.Errorf("got %.10q", got)
	}
}

func TestLayoutErrors(t *testing.T) {
	t.Parallel()
	for key, layout := range map[string]Layout{
		"style":       {Style: "modern"},
		"delimiter":   {Delimiter: "//"},
		"prefix":      {OtherUsers: "Shared Folders"},
		"disable":     {Disable: []Class{Personal}},
		"alt_folders": {AltFolders: "a/b"},
		"spaces":      {Style: "classic", Spaces: []Space{{Class: Personal}}},
		"class":       {Spaces: []Space{{Class: "public"}}},
		"root":        {Spaces: []Space{{Class: SharedMail, Prefix: "a/"}, {Class: SharedMail, Prefix: "b/"}}},
		"extensions":  {Spaces: []Space{{Class: Personal, Extensions: map[string][]string{"X-A": nil}}}},
	} {
		if err := layout.Check(); err == nil || !strings.HasPrefix(err.Error(), key+": ") {
			t.Errorf("a bad %s gives %v", key, err)
		}
	}
}

func TestNormalizeUser(t *testing.T) {
	t.Parallel()
	for login, expected := range map[string]string{
		"Ann": "ann", "ann@EXAMPLE.org": "ann", "ann@example.com": "ann@example.com",
		"": "", "@example.com": "", "ann@": "", "ann @example.com": "", "a@b@example.org": "", "a\nb": "", strings.Repeat("a", 256): "",
	} {
		if got, err := NormalizeUser(login, "example.org"); got != expected || (err != nil) != (expected == "") {
			t.Errorf("%q becomes %q, %v; expected %q", login, got, err, expected)
		}
	}
}
