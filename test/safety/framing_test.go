package safety

import (
	"crypto/tls"
	"regexp"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestTextIsNeverTakenForACommand(t *testing.T) {
	t.Parallel()
	const smuggled, goesOn = "x DELETE Smuggled\r\n", "z OK ...↵* BYE ...↵y OK ..."
	for name, c := range map[string]struct{ input, want string }{
		"a bare CR":                       {"a SEARCH ALL\r" + smuggled, "a BAD ...↵" + goesOn},
		"a bare CR in quotes":             {"a SEARCH TO \"\rx DELETE Smuggled\"\r\n", "a BAD ...↵" + goesOn},
		"a NUL":                           {"a SEARCH ALL\x00" + smuggled, "a BAD ...↵" + goesOn},
		"a bare LF after a marker":        {"a NONSENSE {19+}\n" + smuggled + "\n", "a BAD ...↵" + goesOn},
		"an unknown command's literal":    {"a NONSENSE {19+}\r\n" + smuggled + "\r\n", "a BAD ...↵" + goesOn},
		"a second literal":                {"a NONSENSE {1+}\r\nx {19+}\r\n" + smuggled + "\r\n", "a BAD ...↵" + goesOn},
		"a literal without a tag":         {"{19+}\r\n" + smuggled + "\r\n", "* BAD ...↵" + goesOn},
		"a literal after a bad byte":      {"a SEARCH \x01 {19+}\r\n" + smuggled + "\r\n", "a BAD ...↵" + goesOn},
		"a literal joined to an atom":     {"a SEARCH TO x{19+}\r\n" + smuggled + "\r\n", "a BAD ...↵" + goesOn},
		"a literal in place of DONE":      {"a IDLE\r\nDONE {19+}\r\n" + smuggled + "\r\n", "+ ...↵a BAD ...↵" + goesOn},
		"a command in place of DONE":      {"a IDLE\r\n" + smuggled, "+ ...↵a BAD ...↵" + goesOn},
		"a message for a bad name":        {"a APPEND &bad {19+}\r\n" + smuggled + "\r\n", "a NO ...↵" + goesOn},
		"a marker in mid-line":            {"a SEARCH TO {19+} x DELETE Smuggled\r\n", "a BAD ...↵" + goesOn},
		"a marker in quotes":              {"a SEARCH TO \"{8+}\"\r\n", "a OK ...↵" + goesOn},
		"a marker in an open quote":       {"a SEARCH TO \"{19}\r\n", "a BAD ...↵" + goesOn},
		"{n+} in an open quote":           {"a SEARCH TO \"{19+}\r\n" + smuggled, "* BYE [CLIENTBUG] ..."},
		"a negative length":               {"a SEARCH TO {-1}\r\n", "a BAD ...↵" + goesOn},
		"a length beyond 64 bits":         {"a APPEND INBOX {18446744073709551617}\r\n", "a BAD ...↵" + goesOn},
		"{n+} beyond 64 bits":             {"a APPEND INBOX {18446744073709551617+}\r\nx\r\n" + smuggled, "* BYE [CLIENTBUG] ..."},
		"{n+} beyond 32 bits":             {"a APPEND INBOX {4294967297+}\r\nx\r\n" + smuggled, "* BYE [CLIENTBUG] ..."},
		"{n+} beyond 64 bits in IDLE":     {"a IDLE\r\nx {18446744073709551617+}\r\n" + smuggled, "+ ...↵* BYE [CLIENTBUG] ..."},
		"{n+} beyond the limit":           {"a SEARCH TO {3000000+}\r\n" + smuggled, "a BAD [TOOBIG] ...↵* BYE [TOOBIG] ..."},
		"data ahead of a + never granted": {"a NONSENSE {19}\r\n" + smuggled + "\r\n", "a BAD ...↵* BYE [CLIENTBUG] ..."},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, setup{})
			client := r.selected(t)
			client.Send(c.input + "z NOOP\r\ny LOGOUT\r\n")
			expectEnd(t, client, c.want)
			expectAbsent(t, "what home was sent", r.home.Received(), "Smuggled")
		})
	}
}

// The backend refuses each literal instead of asking for it, and would obey its bytes.
func TestALiteralThatTheBackendRefusesIsNotSent(t *testing.T) {
	t.Parallel()
	r := start(t, setup{home: lab.Script{Greet: func(c *lab.FakeConn) {
		c.Respond("* OK [CAPABILITY IMAP4rev1 LITERAL+] ready")
		for line := c.ReadLine(); line != ""; line = c.ReadLine() {
			if c.Tag, _, _ = strings.Cut(line, " "); strings.HasSuffix(line, "}") {
				c.Respond("$tag NO not that")
			} else {
				c.Respond("$tag OK [CAPABILITY IMAP4rev1 LITERAL+] done")
			}
		}
	}}})
	const smuggled = "{21+}\r\n\r\nx DELETE Smuggled\r\n"
	expectReply(t, r.dial(t), "LOGIN alice "+smuggled, failed)
	c := r.selected(t)
	for _, command := range []string{"APPEND INBOX ", "SEARCH TO ", "SETACL INBOX bob "} {
		expectReply(t, c, command+smuggled, "NO not that")
	}
	c.Send("a APPEND INBOX " + strings.Replace(smuggled, "+", "", 1) + "\r\n")
	expectEnd(t, c, "a NO not that↵* BYE [CLIENTBUG] ...")
	expectAbsent(t, "what home was sent", r.home.Received(), "Smuggled")
}

func TestNoTextInjectsIntoABackendCommand(t *testing.T) {
	t.Parallel()
	injected := func(*lab.FakeConn) { t.Error("the backend saw a second command") }
	script := lab.Script{Capabilities: "IMAP4rev1 NAMESPACE UNSELECT ACL CATENATE URLAUTH QUOTA METADATA", On: map[string]lab.Handler{"INJECTED": injected}}
	r := start(t, setup{home: script, side: script})
	c := r.selected(t)
	for _, text := range []string{"a\r\nx INJECTED\r\n", "a\nx INJECTED\n", "a\"\r\nx INJECTED \"", `a\`, `a" "b`, "a {12+}", "a&AA0ACg-x INJECTED ", "a%0D%0Ax%20INJECTED%20", "a)\r\nx INJECTED ("} {
		r.dial(t).Do("AUTHENTICATE PLAIN " + lab.Plain("", "alice", text))
		r.dial(t).Do("AUTHENTICATE PLAIN " + lab.Plain("", text, text))
		for _, command := range []string{"CREATE ?", "STATUS ? (MESSAGES)", `LIST "" ?`, "LSUB ? *", "RENAME a ?", "COPY 1 ?", "SETACL Side ? lr", "GETQUOTA ?", "ID (? NIL)", "APPEND ? {1+}\r\nx"} {
			reply := c.Do(strings.Replace(command, "?", lab.Literal(text), 1))
			expectAbsent(t, "the reply", reply.Text, "\r", "\n")
		}
		for _, url := range []string{"/" + text + "/;UID=1", "/Side/;UID=1/;SECTION=" + text, "/INBOX/;UID=1/;SECTION=" + text} {
			c.Do("APPEND INBOX CATENATE (URL " + lab.Literal(url) + ")")
			c.Do("URLFETCH " + lab.Literal("imap://alice@"+r.addr+url+";URLAUTH=anonymous:internal:"+strings.Repeat("0", 32)))
		}
		c.OK("NOOP")
	}
}

func TestNoTextBreaksOutOfAReferral(t *testing.T) {
	t.Parallel()
	r := start(t, setup{sideKeys: "tls: none, public: side.example.org", cluster: func(c *lab.Cluster) {
		c.Routes["shared/board"] = "{backends: [side], mode: refer}"
	}})
	oneURL := regexp.MustCompile(`^\[REFERRAL imap://[^]@/\s]+;AUTH=\*@side\.example\.org/shared/board/[^];?#\s]+\] [\w ]+$`)
	for _, text := range []string{"a] [ALERT] b", "a imap:b", "a;UID=1", "a?b#c", `a"b`, "a{5}"} {
		c := r.dial(t)
		c.Login(text, lab.Password)
		if reply := c.Do("SELECT " + lab.Quote("Shared Folders/board/"+text)); !oneURL.MatchString(reply.Text) {
			t.Errorf("%q: got %q", text, reply)
		}
	}
}

func TestAnyTagIsSafeToRelay(t *testing.T) {
	t.Parallel()
	r := start(t, setup{home: on("CHECK", func(c *lab.FakeConn) {
		if strings.Contains(c.Tag, "]") {
			c.Respond("* BAD Error in IMAP tag: Invalid tag") // As Dovecot does.
		} else {
			c.Respond("$tag OK done")
		}
	})})
	c := r.selected(t)
	for _, tag := range []string{"DONE", "p1", "p2", "p3", "p4", "z", "a]b", "}", strings.Repeat("t", 128)} {
		c.Set("tag", tag)
		c.Run(`
			C: ${tag} CHECK
			C: ${tag} CHECK
			C: ${tag} IDLE
			C: DONE
			S: ${tag} OK ...
			S: ${tag} OK ...
			S: + ...
			S: ${tag} OK ...`)
	}
	for _, tag := range []string{"*", "+", "a+", "a%", "a\"b\"", "é", strings.Repeat("t", 129)} {
		c.Run("C: " + tag + " CHECK\nS: * BAD ...")
	}
	c.Run("C: DONE\nS: DONE BAD ...\nC: a CHECK\nS: a OK ...")
}

func TestAResponseThatEndsInBracesAnnouncesNoLiteral(t *testing.T) {
	t.Parallel()
	braces := lab.Respond("* OK [ALERT] first {5}", "* NO second {5+}", "$tag OK third {5}")
	r := start(t, setup{
		home: lab.Script{
			Greet: lab.Respond("* OK [CAPABILITY IMAP4rev1 IDLE] ready {5}"),
			On:    map[string]lab.Handler{"CHECK": braces, "LOGIN": braces, "FETCH": lab.Respond(`* 1 FETCH (X "{5}" Y {9}`, "a OK {1}\n)", "$tag OK done")},
		},
		side: on("STATUS", braces),
	})
	c := r.selected(t)
	for _, command := range []string{"CHECK", "STATUS Side (MESSAGES)"} {
		c.Run("C: a " + command + "\nS: * OK [ALERT] first {5}.\nS: * NO second {5+}.\nS: a OK third {5}.")
	}
	if got := c.OK("FETCH 1 X").Untagged; len(got) != 1 || got[0] != "* 1 FETCH (X \"{5}\" Y {9}\r\na OK {1}\n)" {
		t.Errorf("got %q", got)
	}
}

func TestAClientsBytesAheadOfTheHandshakeAreNeverObeyed(t *testing.T) {
	t.Parallel()
	server, client := tlsPair()
	r := start(t, setup{listener: proxy.Listener{TLS: server}})
	together := r.dial(t)
	together.Send("a STARTTLS\r\nb LOGIN alice pass\r\n")
	expectEnd(t, together, "* BYE [CLIENTBUG] ...")

	apart := r.dial(t)
	apart.OK("STARTTLS")
	apart.Send("b LOGIN alice pass\r\n")
	if tls.Client(apart.Conn(), client).Handshake() == nil {
		t.Error("the handshake succeeded")
	}
	if n := r.home.Accepted(); n != 0 {
		t.Errorf("home was dialled %d times", n)
	}
}

func TestABackendThatAvoidsTLSGetsNoPasswordAndGrantsNoLogin(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]lab.Script{
		"refuses STARTTLS":      on("STARTTLS", lab.Respond("$tag NO not today")),
		"does not know it":      on("STARTTLS", lab.Respond("$tag BAD what?")),
		"goes on in the clear":  on("STARTTLS", func(c *lab.FakeConn) { c.Respond("$tag OK go on"); c.ReadLine(); c.Respond("* OK no TLS here") }),
		"sends answers ahead":   on("STARTTLS", lab.Respond("$tag OK go on", "* CAPABILITY IMAP4rev1", "p2 OK done", "p3 OK logged in")),
		"greets with PREAUTH":   {Greet: lab.Respond("* PREAUTH [CAPABILITY IMAP4rev1] come in")},
		"PREAUTH and tls: none": {Greet: lab.Respond("* PREAUTH [CAPABILITY IMAP4rev1] come in")},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			keys := "tls: starttls"
			if strings.HasSuffix(name, "none") {
				keys = "tls: none"
			}
			r := start(t, setup{home: script, homeKeys: keys, limits: "connect_timeout: " + short})
			c := r.dial(t)
			expectReply(t, c, "LOGIN alice hunter2", "NO [UNAVAILABLE] ...")
			expectReply(t, c, "SELECT INBOX", "BAD ...")
			expectAbsent(t, "what home was sent", r.home.Received(), "LOGIN", "AUTHENTICATE", "hunter2")
			if name == "sends answers ahead" && !strings.Contains(r.log(), "ahead of the TLS handshake") {
				t.Error("the early bytes were not noticed")
			}
		})
	}
}
