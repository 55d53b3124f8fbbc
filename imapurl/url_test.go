package imapurl_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/imapurl"
)

type URL = imapurl.URL

const (
	host  = "mail.example.org"
	token = "00112233445566778899aabbccddeeff"
)

// forms has the shape of each worked example of RFC 5092 and of its draft.
var forms = map[string]URL{
	"imap://mail.example.org":             {Host: host},
	"imap://mail.example.org/":            {Host: host},
	"IMAP://mail.example.org:/":           {Host: host},
	"imap://alice@mail.example.org/INBOX": {User: "alice", Host: host, Mailbox: "INBOX"},
	"imap://mail.example.org/;TYPE=LIST":  {Host: host, List: "LIST"},
	"imap://mail.example.org/;TYPE=LSUB":  {Host: host, List: "LSUB"},

	"imap://alice@mail.example.org/users.*;type=list": {User: "alice", Host: host, Mailbox: "users.*", List: "LIST"},
	"imap://mail.example.org/lists/%25;TYPE=LSUB":     {Host: host, Mailbox: "lists/%", List: "LSUB"},
	"imap://mail.example.org/lists/;TYPE=LIST":        {Host: host, Mailbox: "lists/", List: "LIST"},

	"imap://mail.example.org/town-hall;UIDVALIDITY=385759045/;UID=20/;PARTIAL=0.1024": {
		Host: host, Mailbox: "town-hall", UIDValidity: 385759045, UID: 20, Partial: &imapurl.Range{Length: 1024}},
	"imap://mail.example.org/~bob/%E6%97%A5%E6%9C%AC%E8%AA%9E/%E5%8F%B0%E5%8C%97": {
		Host: host, Mailbox: "~bob/日本語/台北"},
	"imap://;AUTH=GSSAPI@mail.example.org/town-hall/;uid=20/;section=1.2": {
		Auth: "GSSAPI", Host: host, Mailbox: "town-hall", UID: 20, Section: "1.2"},
	"imap://;AUTH=*@mail.example.org/town%20hall?SUBJECT%20budget": {
		Auth: "*", Host: host, Mailbox: "town hall", Search: "SUBJECT budget"},
	"imap://bob;AUTH=*@mail.example.org/office/staff?charset%20UTF-8%20SUBJECT%20%7B6+%7D%0D%0A%D0%BC%D0%B8%D1%80": {
		User: "bob", Auth: "*", Host: host, Mailbox: "office/staff", Search: "charset UTF-8 SUBJECT {6+}\r\nмир"},
	"imap://alice@mail.example.org/INBOX/;uid=20/;section=1.2;urlauth=submit+bob:internal:" + token: {
		User: "alice", Host: host, Mailbox: "INBOX", UID: 20, Section: "1.2",
		Access: "submit+bob", Mechanism: "internal", Token: token},

	"imap://h/m/;UID=1;EXPIRE=2030-01-31t12:00:00z;URLAUTH=user+bob%40example.org": {
		Host: "h", Mailbox: "m", UID: 1, Expire: time.Date(2030, 1, 31, 12, 0, 0, 0, time.UTC), Access: "user+bob@example.org"},
	"imap://h/m/;UID=1;EXPIRE=2016-12-31T23:59:60Z;URLAUTH=stream": {
		Host: "h", Mailbox: "m", UID: 1, Expire: time.Date(2016, 12, 31, 23, 59, 59, 0, time.UTC), Access: "stream"},
	"imap://h/m/;UID=1/;SECTION=2.HEADER.FIELDS.NOT%20(To%20%22X-A/B%22)/;PARTIAL=9": {
		Host: "h", Mailbox: "m", UID: 1, Section: `2.HEADER.FIELDS.NOT (To "X-A/B")`, Partial: &imapurl.Range{Offset: 9}},
	"imap://h/m?SUBJECT%20%22%7B5%7D%22": {Host: "h", Mailbox: "m", Search: `SUBJECT "{5}"`},
	"imap://[2001:db8::1]:1143/a&b":      {Host: "[2001:db8::1]:1143", Mailbox: "a&b"},
	"imap://[fe80::1%25eth0]/":           {Host: "[fe80::1%eth0]"},
	"imap://[v7.a:b]/":                   {Host: "[v7.a:b]"},
	"imap://b%C3%BCcher.example/":        {Host: "bücher.example"},
	"imap://h/a/./b/../c/":               {Host: "h", Mailbox: "a/c"},
	"imap://h/%2Fa/%2E%2E/b%2F":          {Host: "h", Mailbox: "/a/../b/"},
}

func TestParseReadsEveryForm(t *testing.T) {
	for text, want := range forms {
		got, err := imapurl.Parse(text)
		if err != nil || !reflect.DeepEqual(*got, want) {
			t.Errorf("Parse(%q) = %#v, %v\nwant %#v", text, got, err, want)
		}
	}
}

// faults has a ^ where the error must point.
var faults = map[string]string{
	"^http://h/":                    "imap://",
	"^/INBOX":                       "imap://",
	"imap://^/INBOX":                "no host",
	"imap://^@h/":                   "no user",
	"imap://alice^:secret@h/":       "password",
	"imap://alice^@example.org@h/":  "%40",
	"imap://alice^;x@h/":            ";AUTH=",
	"imap://;AUTH=^%2A@h/":          "SASL",
	"imap://;AUTH=^@h/":             "SASL",
	"imap://^a%0D%0Ab@h/":           "CR or LF",
	"imap://^a%2Fb/":                "host",
	"imap://h:^65536/":              "port",
	"imap://2001:^db8::1/":          "brackets",
	"imap://[^192.0.2.1]/":          "IPv6",
	"imap://[::1^/":                 "]",
	"imap://[::1]^x/":               "port",
	"imap://h/^#news.comp":          "%23",
	"imap://h/Entw^ürfe":            "%C3%BC",
	"imap://h/100^%":                "%25",
	"imap://h/a^%4":                 "hex",
	"imap://h/^%FF":                 "UTF-8",
	"imap://h/x/../a^ b":            "%20",
	"imap://h/^;UID=1":              "no mailbox",
	"imap://h/m;TYPE=^RLIST":        "LIST or LSUB",
	"imap://h/m^;UID=1":             "order",
	"imap://h/m^/;SECTION=1":        "order",
	"imap://h/m;UIDVALIDITY=^0":     "from 1",
	"imap://h/m/;UID=^4294967296":   "4294967295",
	"imap://h/m/;UID=^01":           "zero",
	"imap://h/m/;UID=^1:5":          "number",
	"imap://h/m^;URLAUTH=anonymous": "order",

	"imap://h/m/;UID=1/;SECTION=^":                          "section",
	"imap://h/m/;UID=1/;SECTION=^MIME":                      "section",
	"imap://h/m/;UID=1/;SECTION=^1%5D%0D%0Ax%20LOGOUT":      "section",
	"imap://h/m/;UID=1/;PARTIAL=5.^0":                       "length",
	"imap://h/m/;UID=1;EXPIRE=^tomorrow;URLAUTH=authuser":   "time",
	"imap://h/m/;UID=1;EXPIRE=2030-01-31T12:00:00Z^":        ";URLAUTH=",
	"imap://h/m/;UID=1;URLAUTH=^user+":                      "access",
	"imap://h/m/;UID=1;URLAUTH=authuser:^:" + token:         "mechanism",
	"imap://h/m/;UID=1;URLAUTH=authuser:internal:^00112233": "32 hex",

	"imap://h/?^ALL":                         "only a mailbox",
	"imap://h/m/;UID=1?^ALL":                 "only a mailbox",
	"imap://h/m?^":                           "no search",
	"imap://h/m?ALL^%0D%0Ax%20LOGOUT":        "line break",
	"imap://h/m?TEXT%20^%7B1%7D%0D%0Aa":      "{n+}",
	"imap://h/m?TEXT%20^%7B9+%7D%0D%0Aa":     "shorter",
	"imap://h/m?TEXT%20%7B1+%7D%0D%0Aa^%0Ax": "line break",
	"imap://h/m?TEXT%20^%22a":                "quoted",
	"imap://h/m?TEXT%20^%00":                 "NUL",
}

func TestErrorsSayWhereAndWhy(t *testing.T) {
	for marked, reason := range faults {
		_, err := imapurl.Parse(strings.Replace(marked, "^", "", 1))
		e, ok := errors.AsType[*imapurl.Error](err)
		if !ok || e.Offset != strings.Index(marked, "^") || !strings.Contains(e.Reason, reason) {
			t.Errorf("%s: got %v, want offset %d and %q", marked, err, strings.Index(marked, "^"), reason)
		} else if strings.Contains(e.Error(), "secret") || strings.Contains(e.Error(), "00112233") {
			t.Errorf("%s: the error repeats a secret: %v", marked, err)
		}
	}
}

func TestResolve(t *testing.T) {
	const (
		server = "imap://alice;AUTH=GSSAPI@h"
		part   = "/a/b;UIDVALIDITY=7/;UID=5/;SECTION=1.2"
	)
	for _, c := range []struct{ base, ref, want string }{
		{part, ";section=1.4", "/a/b;UIDVALIDITY=7/;UID=5/;SECTION=1.4"},
		{part, "/foo/;UID=20/..", "/foo"},
		{part, ";UID=20", "/a/b;UIDVALIDITY=7/;UID=20"},
		{part, "../;UID=20", "/a/b;UIDVALIDITY=7/;UID=20"},
		{part, ";PARTIAL=1.2", "/a/b;UIDVALIDITY=7/;UID=5/;PARTIAL=1.2"},
		{part, ".", "/a/b;UIDVALIDITY=7/;UID=5"},
		{part, "../../c", "/a/c"},
		{part, "", part},
		{"/a/b", ";UID=20", "/a/b/;UID=20"},
		{"/a/b", "..;UIDVALIDITY=385759045/;UID=20", "/a/%2E%2E;UIDVALIDITY=385759045/;UID=20"},
		{"/a/b", "c/;UID=1", "/a/c/;UID=1"},
		{"/a/b", "../../../c", "/c"},
		{"/a/b", "*;TYPE=LIST", "/a/*;TYPE=LIST"},
		{"/a/b", "/", "/"},
		{"/a.b", "c", "/c"},
		{"/a/;UID=5", ";SECTION=2", "/a/;UID=5/;SECTION=2"},
		{"/a/;UID=5", ";PARTIAL=2", "/a/;UID=5/;PARTIAL=2"},
		{"/a?SEEN", "", "/a?SEEN"},
		{"/a?SEEN", "?NEW", "/a?NEW"},
		{"/a?SEEN", "b", "/b"},
		{"/a/;UID=5;URLAUTH=authuser:internal:" + token, ";UID=6", "/a/;UID=6"},
		{part, "//other/x", "imap://other/x"},
		{part, "imap://bob@other", "imap://bob@other/"},
		{"/", ";UID=1", "offset 0: no mailbox"},
		{"/a", ";UID=x", "offset 5: the UID must be a number from 1 to 4294967295"},
		{"/a", "mailto:bob", "offset 0: it does not start with imap:// (write a colon in a relative mailbox as %3A)"},
	} {
		base, err := imapurl.Parse(server + c.base)
		if err != nil {
			t.Fatal(err)
		}
		var got string
		if u, err := base.Resolve(c.ref); err != nil {
			got = strings.TrimPrefix(err.Error(), "bad IMAP URL at ")
		} else {
			got = strings.TrimPrefix(u.String(), server)
		}
		if got != c.want {
			t.Errorf("<%s> from <%s> = %s, want %s", c.ref, c.base, got, c.want)
		}
	}
}

func TestCutFindsTheMailbox(t *testing.T) {
	for _, want := range []string{
		"imap://a;AUTH=*@h:1/|x/%7ey|;uidvalidity=1/;uid=2;urlauth=anonymous:internal:" + token,
		"imap://h||", "imap://h/||", "//h/|x|/", "/|x/y|/;UID=2", "/|x|?TEXT%20/../", "|x|/;UID=2", "||;UID=2", "/|x/|;TYPE=LIST",
	} {
		before, mailbox, after, err := imapurl.Cut(strings.ReplaceAll(want, "|", ""))
		if got := before + "|" + mailbox + "|" + after; got != want || err != nil {
			t.Errorf("got %s, %v; want %s", got, err, want)
		}
	}
	for _, ref := range []string{"/a/../b/;UID=1", "/a/;UID=1/../../b", "./a", "http://h/a"} {
		if _, mailbox, _, err := imapurl.Cut(ref); err == nil {
			t.Errorf("Cut(%q) found %q", ref, mailbox)
		}
	}
}

func TestModifiedUTF7(t *testing.T) {
	for name, encoded := range map[string]string{
		"~bob/日本語/台北": "~bob/&ZeVnLIqe-/&U,BTFw-", "R&D": "R&-D", "😀": "&2D3eAA-",
	} {
		var u URL
		if err := u.SetMailboxUTF7(encoded); err != nil || u.Mailbox != name || u.MailboxUTF7() != encoded {
			t.Errorf("%s: got %q, %q, %v", encoded, u.Mailbox, u.MailboxUTF7(), err)
		}
	}
	if err := new(URL).SetMailboxUTF7("R&D"); err == nil {
		t.Error("a bare & was accepted")
	}
}

func TestAddress(t *testing.T) {
	for host, want := range map[string]string{
		"h": "h:143", "h:1": "h:1", "[::1]": "[::1]:143", "::1": "[::1]:143", "[::1]:1": "[::1]:1",
	} {
		u, err := imapurl.Parse((&URL{Host: host}).String())
		if err != nil || u.Address() != want {
			t.Errorf("%s: got %v, %v; want %s", host, u, err, want)
		}
	}
}
