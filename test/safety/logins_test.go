package safety

import (
	"encoding/base64"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
)

const failed = "NO [AUTHENTICATIONFAILED] Authentication failed"

var refuse = lab.Respond("$tag NO [AUTHENTICATIONFAILED] wrong")

func TestAConnectionGetsOnlySoManyGuesses(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "failed_logins: 3", home: on("AUTHENTICATE", refuse)})
	c := r.dial(t)
	c.Send(strings.Repeat("a LOGIN alice guess\r\n", 10))
	expectEnd(t, c, strings.Repeat("a "+failed+"↵", 3)+"* BYE Too many failed logins↵")
	r.expectHit(t, "failed_logins")
}

func TestGuessesMadeAllAtOnceAreBoundedToo(t *testing.T) {
	t.Parallel()
	const limit, clients = 3, 40
	var tried atomic.Int64
	r := start(t, setup{limits: fmt.Sprint("failed_logins_per_address: ", limit), listener: behindBalancer, home: on("AUTHENTICATE", func(c *lab.FakeConn) {
		tried.Add(1)
		time.Sleep(4 * drip) // As real servers do before they refuse.
		refuse(c)
	})})
	var all []*lab.Client
	for i := range clients {
		all = append(all, r.dialAs(t, fmt.Sprintf("2001:db8::%d", i+1)))
	}
	for i, c := range all {
		c.Send(fmt.Sprintf("a LOGIN user%d guess\r\n", i))
	}
	for _, c := range all {
		c.Run("S: a NO ...")
	}
	if n := tried.Load(); n < limit || n >= 2*limit {
		t.Errorf("%d guesses were tried", n)
	}
	r.expectHit(t, "failed_logins_per_address")
	expectReply(t, all[0], "LOGIN alice guess", "NO [UNAVAILABLE] Too many failed logins...")
	expectReply(t, r.dialAs(t, "2001:db8:1::1"), "LOGIN alice guess", failed)
}

func TestGoodLoginsMadeAllAtOnceAllSucceed(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "failed_logins_per_address: 2"})
	var all sync.WaitGroup
	for range 30 {
		c := r.dial(t)
		all.Go(func() {
			if reply, err := c.Try("LOGIN alice pass"); reply.Status != "OK" {
				t.Errorf("got %v, %v", reply, err)
			}
		})
	}
	all.Wait()
}

func TestEveryFailedLoginReadsAlike(t *testing.T) {
	t.Parallel()
	for _, refusal := range []string{"NO no such user", "NO [NONEXISTENT] who?", "NO [AUTHORIZATIONFAILED] not as alice"} {
		r := start(t, setup{home: on("AUTHENTICATE", lab.Respond("* OK [ALERT] hello alice", "$tag "+refusal))})
		for _, user := range []string{"alice", "stranger", "anonymous", "a@b@c", " alice"} {
			r.dial(t).Run("C: a LOGIN " + lab.Quote(user) + " guess\nS: a " + failed +
				"\nC: b AUTHENTICATE PLAIN " + lab.Plain(user, "mallory", lab.Password) + "\nS: b " + failed)
		}
	}
}

func TestARefusedAccountKeepsItsCodeAndItsWordsForItsOwnerAlone(t *testing.T) {
	t.Parallel()
	for _, refusal := range []string{"NO [ALERT] alice is locked", "NO [CONTACTADMIN] call us", "NO [EXPIRED] renew it"} {
		start(t, setup{home: on("AUTHENTICATE", lab.Respond("$tag "+refusal))}).dial(t).Run("C: a LOGIN alice pass\nS: a " + refusal +
			"\nC: b AUTHENTICATE PLAIN " + lab.Plain("alice", "mallory", lab.Password) + "\nS: b " + failed)
	}
}

func TestNoRefusalIsQuickerThanTheSlowest(t *testing.T) {
	t.Parallel()
	const floor, pause = 100 * time.Millisecond, 300 * time.Millisecond
	r := start(t, setup{
		limits:  "failed_login_delay: " + floor.String(),
		home:    on("AUTHENTICATE", func(c *lab.FakeConn) { time.Sleep(pause); refuse(c) }),
		cluster: func(c *lab.Cluster) { c.Routes = map[string]string{"user/alice": "home"} },
	})
	c := r.dial(t)
	expectAtLeast := func(least time.Duration, user string) {
		t.Helper()
		c.Run("C: a AUTHENTICATE PLAIN\nS: +...")
		time.Sleep(least) // The client's own delay must not count.
		began := time.Now()
		c.Run("C: " + lab.Plain("", user, "guess") + "\nS: a " + map[string]string{"alice": failed, "unrouted": "NO [UNAVAILABLE] ..."}[user])
		if took := time.Since(began); took < least {
			t.Errorf("%s was refused in %v", user, took)
		}
	}
	expectAtLeast(floor, "unrouted")
	expectAtLeast(pause, "alice")
	expectAtLeast(pause, "unrouted")
}

// Home accepts anything here, as one does that folds names or that lets users choose them.
func TestNoSpellingOfALoginLendsTheMasterToAnother(t *testing.T) {
	t.Parallel()
	// A server of no known make would first get the logins that prove its master login.
	side := lab.Script{Greet: lab.Respond("* OK Dovecot ready.")}
	r := start(t, setup{side: side, sideKeys: "tls: none, master: cluster", cluster: func(c *lab.Cluster) {
		c.Settings, c.Routes["shared/board"] = "{login: {default_domain: example.org, admins: [cyrus]}}", "side"
		c.Routes["shared@stranger.example/board"] = "home"
	}})
	for _, c := range []struct{ actAs, user, master string }{
		{"", "alice", "alice"}, {"", "ALICE@Example.Org", "alice"}, {"Alice", "alice@example.org", "alice"}, {"", "\u212aim", "\u212aim"},
		{"alice", "mallory", ""}, {"mallory", "alice", ""}, {"alice", "proxy", ""}, {"alice", "alice ", ""},
		{"", "alice*mallory", ""}, {"", "alice+mallory", ""}, {"", "alice%example.org", ""}, {"", "alice@unknown.example", ""},
		{"", "alice@example.org.", ""}, {"", "alice@", ""}, {"", "alice@example.org@example.org", ""}, {"", "alice @example.org", ""},
		{"", " alice", ""}, {"", "alice\t", ""}, {"", "alice\u00a0", ""}, {"", "alice\r\nx", ""}, {"", "alice\xff", ""},
		{"", "Proxy", ""}, {"", "proxy@example.org", ""}, {"", "CYRUS@example.org", ""}, {"", "Anonymous", ""},
	} {
		before, client := len(r.side.Received()), r.dial(t)
		if client.Do("AUTHENTICATE PLAIN "+lab.Plain(c.actAs, c.user, lab.Password)).Status == "OK" {
			client.Do(`LIST "" *`)
		}
		got := ""
		for word := range strings.FieldsSeq(r.side.Received()[before:]) {
			if plain, _ := base64.StdEncoding.DecodeString(word); strings.HasSuffix(string(plain), masterSecret) {
				got, _, _ = strings.Cut(string(plain), "\x00")
			}
		}
		if got != c.master {
			t.Errorf("for %q as %q the master acted as %q, want %q", c.user, c.actAs, got, c.master)
		}
	}
}

func TestSecretsReachNoLogAndNoOtherClient(t *testing.T) {
	t.Parallel()
	const secret = "hunter2"
	encode := func(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }
	// A server that quotes what it was sent.
	quoting := func(start string) lab.Handler {
		return func(c *lab.FakeConn) { c.Respond(start+" "+c.Args, "$tag NO") }
	}
	for _, answer := range []string{"* BYE", "* BAD", "$tag BAD", "$tag NO", "$tag NO [UNAVAILABLE]", "* OK [ALERT]", "garbage", "+"} {
		t.Run(answer, func(t *testing.T) {
			t.Parallel()
			const offered = "IMAP4rev1 SASL-IR NAMESPACE URLAUTH METADATA AUTH=XOAUTH2"
			r := start(t, setup{
				home: lab.Script{Capabilities: offered, On: map[string]lab.Handler{
					"LOGIN": func(c *lab.FakeConn) {
						if strings.HasPrefix(c.Args, "alice") {
							c.Respond("$tag OK [CAPABILITY " + offered + "] " + c.Args)
						} else {
							quoting(answer)(c)
						}
					},
					"AUTHENTICATE": quoting(answer), "URLFETCH": quoting(answer), "SETMETADATA": quoting(answer),
				}},
				side: on("AUTHENTICATE", quoting(answer)), sideKeys: "tls: none, master: cluster", limits: "backend_timeout: " + short,
			})
			token := encode("user=bob\x01auth=Bearer " + secret + "\x01\x01")
			for _, command := range []string{
				"LOGIN bob " + secret, "LOGIN bob {7+}\r\n" + secret, "LOGIN bob " + secret + " extra", "LOGON bob " + secret, `LOGIN bob "` + secret,
				"AUTHENTICATE PLAIN " + lab.Plain("", "bob", secret), "AUTHENTICATE XOAUTH2 " + token, "AUTHENTICATE NONE " + secret,
			} {
				_, _ = r.dial(t).Try(command) // A refused token is answered with a challenge.
			}
			c := r.dial(t)
			c.Login("alice", secret)
			master := lab.Plain("alice", lab.Master, masterSecret)
			expectAbsent(t, "the reply", c.Do("STATUS Side (MESSAGES)").String(), master)
			for _, command := range []string{
				"LOGIN alice " + secret, `SETMETADATA INBOX (/private/x "` + secret + `")`,
				`URLFETCH "imap://alice@` + r.addr + "/INBOX/;UID=1;URLAUTH=anonymous:internal:" + strings.Repeat("c0ffee", 6) + `"`,
			} {
				_, _ = c.Try(command)
			}
			c.Close()
			lab.WaitUntil(t, "the end to be logged", func() bool { return r.logs.FilterMessage("session ended").Len() > 0 })
			expectAbsent(t, "the log", r.log()+fmt.Sprint(r.Backends()), secret, strings.ToUpper(secret), masterSecret, master, token, lab.Plain("", "bob", secret), "c0ffee")
		})
	}
}
