package imapurl_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/allocationtest"
)

func pick(r *rand.Rand, choices ...string) string { return choices[r.IntN(len(choices))] }

// awkward returns a name made of what means something in a URL.
func awkward(r *rand.Rand) string {
	var b strings.Builder
	for range 1 + r.IntN(6) {
		b.WriteString(pick(r, "a", "/", "/", ".", "..", ";", ";UID=1", "?", "#", "%", "%2F", "@", ":", " ", "&", "+", "*", "é", "😀", `"`, `\`))
	}
	return b.String()
}

func randomURL(r *rand.Rand) *URL {
	u := &URL{
		User: pick(r, "", awkward(r)),
		Auth: pick(r, "", "*", "SCRAM-SHA-256"),
		Host: pick(r, host, "192.0.2.1:1143", "[2001:db8::1]", "[fe80::1%eth0]:1"),
	}
	kind := imapurl.Kind(r.IntN(5))
	if kind == imapurl.KindServer {
		return u
	}
	u.Mailbox = awkward(r)
	if kind == imapurl.KindList {
		u.List = pick(r, "LIST", "LSUB")
		return u
	}
	u.UIDValidity = r.Uint32() * r.Uint32N(2)
	if kind == imapurl.KindSearch {
		text := awkward(r) + "\r\n"
		u.Search = fmt.Sprintf("TEXT {%d+}\r\n%s SEEN", len(text), text)
	}
	if kind != imapurl.KindMessage {
		return u
	}
	u.UID = r.Uint32() | 1
	u.Section = pick(r, "", "1.2", "3.MIME", "HEADER.FIELDS (A/../B;C)")
	if r.IntN(2) == 0 {
		u.Partial = &imapurl.Range{Offset: r.Uint32N(3), Length: r.Uint32N(3)}
	}
	if u.Access = pick(r, "", "authuser", "user+"+awkward(r)); u.Access != "" && r.IntN(2) == 0 {
		u.Expire, u.Mechanism, u.Token = time.Unix(r.Int64N(1<<32), r.Int64N(1e9)).UTC(), "INTERNAL", token
	}
	return u
}

func TestURLsRoundTrip(t *testing.T) {
	r := rand.New(rand.NewPCG(50, 92))
	for range 5000 {
		u := randomURL(r)
		text := u.String()
		if got, err := imapurl.Parse(text); err != nil || !reflect.DeepEqual(got, u) {
			t.Fatalf("%s\n got %#v, %v\nwant %#v", text, got, err, u)
		}
		if _, err := url.Parse(text); err != nil {
			t.Fatalf("not a URI: %v", err)
		}

		path := *u
		path.Host = ""
		base := URL{User: u.User, Auth: u.Auth, Host: u.Host, Mailbox: "else/where", UID: 1}
		if got, err := base.Resolve(path.String()); err != nil || !reflect.DeepEqual(got, u) {
			t.Fatalf("%s\n got %#v, %v\nwant %#v", path.String(), got, err, u)
		}
	}
}

func TestReplacingTheMailboxChangesNothingElse(t *testing.T) {
	r := rand.New(rand.NewPCG(44, 67))
	for range 5000 {
		u := randomURL(r)
		before, mailbox, after, err := imapurl.Cut(u.String())
		if name, _ := imapurl.UnescapeMailbox(mailbox); err != nil || name != u.Mailbox {
			t.Fatalf("%s: found %q, %v", u, mailbox, err)
		}
		u.Mailbox = awkward(r)
		if got := before + imapurl.EscapeMailbox(u.Mailbox) + after; got != u.String() {
			t.Fatalf("got %s, want %s", got, u)
		}
	}
}

func FuzzResolve(f *testing.F) {
	for text := range forms {
		f.Add(text)
	}
	for text := range faults {
		f.Add(strings.Replace(text, "^", "", 1))
	}
	f.Add("../;UID=3/;SECTION=TEXT")
	base := URL{User: "alice", Host: host, Mailbox: "a/b", UID: 5}
	f.Fuzz(func(t *testing.T, ref string) {
		allocationtest.Limit(t, len(ref))
		before, mailbox, after, cutErr := imapurl.Cut(ref)
		if cutErr == nil && before+mailbox+after != ref {
			t.Fatalf("cut into %q, %q, %q", before, mailbox, after)
		}
		u, err := base.Resolve(ref)
		if err != nil {
			if e, ok := errors.AsType[*imapurl.Error](err); !ok || e.Offset < 0 || e.Offset > len(ref) {
				t.Fatalf("the error points nowhere: %v", err)
			}
			return
		}
		if name, _ := imapurl.UnescapeMailbox(mailbox); cutErr == nil && before != "" && name != u.Mailbox {
			t.Fatalf("Cut found %q, Resolve %q", name, u.Mailbox)
		}
		again, err := imapurl.Parse(u.String())
		if err != nil || !again.Expire.Equal(u.Expire) {
			t.Fatalf("%s came back as %v, %v", u, again, err)
		}
		if again.Expire = u.Expire; !reflect.DeepEqual(again, u) {
			t.Fatalf("%#v came back as %#v", u, again)
		}
	})
}
