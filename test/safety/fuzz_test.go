package safety

import (
	"io"
	"net"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/test/lab"
)

// sessionBytesPerByte caps allocation in a whole session, where ten bytes may open a connection to a backend.
const sessionBytesPerByte = 20_000

const fuzzedCapabilities = "IMAP4rev1 SASL-IR AUTH=PLAIN LITERAL+ IDLE NAMESPACE UNSELECT UIDPLUS MOVE MULTIAPPEND CATENATE BINARY " +
	"ACL QUOTA METADATA URLAUTH ENABLE CONDSTORE QRESYNC ESEARCH SEARCHRES LIST-EXTENDED LIST-STATUS SPECIAL-USE STATUS=SIZE SORT"

var sampleCommands = []string{
	"CAPABILITY", "NOOP", "LOGOUT", "STARTTLS", `ID ("name" {12+}` + "\r\n\r\nx INJECTED)", `LOGIN {5}` + "\r\n" + `alice "pa\"ss"`,
	"AUTHENTICATE PLAIN AGFsaWNlAHBhc3M=", "AUTHENTICATE LOGIN\r\nYWxpY2U=\r\n*", "AUTHENTICATE OAUTHBEARER bixhPWEsAWF1dGg9QmVhcmVyIHgBAQ==",
	"COMPRESS DEFLATE\r\n\x00\x08\x00\xf7\xffb NOOP", "ENABLE QRESYNC UTF8=ACCEPT IMAP4rev2\r\nb SELECT \"é\"\r\nc UID SEARCH TO \"é\"", "NAMESPACE",
	"SELECT Side (QRESYNC (1 1 1:5))", `EXAMINE "Other Users/bob/&AOk-"`, "STATUS Side (MESSAGES SIZE)", "CREATE Side/a/ (USE (\\Sent))", "DELETE Side/a",
	"RENAME Side/a Side/b", "RENAME Side/a b", "SUBSCRIBE Side", "SETACL Side bob +lr", "GETQUOTAROOT Side", `SETQUOTA "" (STORAGE 1)`,
	"GETMETADATA (DEPTH 1) Side (/private/a)", "SETMETADATA \"\" (/private/a ~{1+}\r\n\x00)", "FIND MAILBOXES *", "BBOARD x", "RESETKEY",
	"APPEND Side (\\Seen) \"1-Jan-2020 00:00:00 +0000\" {14+}\r\n\r\nx INJECTED\r\n UTF8 (~{1}\r\nx)",
	"APPEND INBOX CATENATE (URL \"/Side/;UID=1/;SECTION=1\" TEXT {1+}\r\nx URL {6+}\r\n;UID=1)",
	`GENURLAUTH "imap://alice@h/Side/;UID=1;URLAUTH=anonymous" INTERNAL`, `URLFETCH "imap://alice@h/Side/;UID=1;URLAUTH=anonymous:internal:` + strings.Repeat("0", 32) + `"`,
	`LIST (SUBSCRIBED RECURSIVEMATCH) "" (% Side/*) RETURN (STATUS (MESSAGES) MYRIGHTS)`, `RLSUB "" *`, "IDLE\r\nDONE", "CLOSE", "UNSELECT", "EXPUNGE",
	"UID FETCH 1:* (BODY[HEADER.FIELDS ({2}\r\nTo)] BINARY[1])", `STORE 1 +FLAGS (\Seen)`, `SEARCH RETURN (SAVE) OR TO "{1}" (ALL)`, "COPY 1 Side", "UID MOVE $ Side",
}

// A fuzzRig plays whole sessions. Its clients come over a Unix socket, as there
// are more of them than there are ports.
type fuzzRig struct {
	*rig
	socket string
}

func startFuzzRig(f *testing.F, handlers map[string]lab.Handler) *fuzzRig {
	script := lab.Script{Capabilities: fuzzedCapabilities, On: handlers}
	r := &fuzzRig{socket: filepath.Join(f.TempDir(), "s"), rig: start(f, setup{
		home: script, side: script, limits: "failed_logins_per_address: 1000000000, backend_timeout: 2s, slow_command_timeout: 2s",
		options: func(o *proxy.Options) { o.Logger = nil },
	})}
	ln, err := net.Listen("unix", r.socket)
	noError(f, err)
	f.Cleanup(func() { _ = ln.Close() })
	go func() { _ = r.Serve(ln, proxy.Listener{InsecureAuth: true}) }()
	return r
}

// play sends all of a client's input, after which the session must end by itself.
func (r *fuzzRig) play(t *testing.T, input string) string {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: r.socket})
	noError(t, err)
	defer conn.Close()
	noError(t, conn.SetDeadline(time.Now().Add(lab.Timeout)))
	go func() {
		_, _ = io.WriteString(conn, input)
		_ = conn.CloseWrite()
	}()
	output, _ := io.ReadAll(conn)
	noError(t, r.Drain(t.Context()))
	if r.metric("panics_total", "") > 0 {
		t.Fatal("the session panicked")
	}
	return string(output)
}

func fuzzSession(f *testing.F, prelude string, handlers map[string]lab.Handler, check func(t *testing.T, output string)) {
	// The proxy relays no command that it does not know, so a backend that
	// sees this one disagrees with it about where a command ends.
	var injected atomic.Bool
	handlers["INJECTED"] = func(c *lab.FakeConn) { injected.Store(true); c.Close() }
	r := startFuzzRig(f, handlers)
	for _, command := range sampleCommands {
		f.Add("a " + command + "\r\nz INJECTED\r\n")
	}
	f.Fuzz(func(t *testing.T, input string) {
		allocationtest.LimitTo(t, len(input), sessionBytesPerByte)
		output := r.play(t, prelude+input)
		if injected.Swap(false) {
			t.Error("text was taken for a command")
		}
		expectAbsent(t, "the output", output, "\n* BYE [SERVERBUG]")
		if check != nil {
			check(t, output)
		}
	})
}

func FuzzSessionBeforeLogin(f *testing.F) {
	fuzzSession(f, "", map[string]lab.Handler{"AUTHENTICATE": refuse, "LOGIN": refuse}, func(t *testing.T, output string) {
		expectAbsent(t, "a stranger's output", output, "] Logged in\r\n", "\n* LIST", "\n* NAMESPACE", " EXISTS\r\n")
	})
}

const (
	loggedIn      = "l LOGIN alice pass\r\n"
	inboxSelected = loggedIn + "s SELECT INBOX\r\n"
)

func FuzzSessionAuthenticated(f *testing.F) { fuzzSession(f, loggedIn, map[string]lab.Handler{}, nil) }
func FuzzSessionSelected(f *testing.F)      { fuzzSession(f, inboxSelected, map[string]lab.Handler{}, nil) }
func FuzzSessionIdling(f *testing.F) {
	fuzzSession(f, inboxSelected+"i IDLE\r\n", map[string]lab.Handler{}, nil)
}

// The backend answers one kind of command with anything, and hangs up.
func FuzzSessionAgainstAnyBackend(f *testing.F) {
	samples := [][3]string{
		{"LIST", `LIST "" * RETURN (STATUS (MESSAGES))`, "* LIST (\\Noselect) \"/\" {4}\r\nSide (\"CHILDINFO\" (\"SUBSCRIBED\"))\r\n* STATUS Side (MESSAGES 1)"},
		{"LSUB", `LSUB "" *`, `* LSUB () NIL "user/bob/&AOk-"`},
		{"STATUS", "STATUS Side (MESSAGES)", "* STATUS Side (MESSAGES 1)\r\n$tag NO [REFERRAL imap://alice;AUTH=*@elsewhere.invalid/Side] there"},
		{"GETQUOTAROOT", "GETQUOTAROOT Side", "* QUOTAROOT Side \"\" user.alice\r\n* QUOTA \"\" (STORAGE 1 2)"},
		{"FETCH", "FETCH 1 BODY[]", "* 1 FETCH (BODY[] {3}\r\nabc)\r\n* VANISHED (EARLIER) 1:3\r\n* 2 EXPUNGE"},
		{"UID FETCH", "UID COPY 1:* Side", "* 1 FETCH (UID 1 FLAGS (\\Seen) INTERNALDATE \"01-Jan-2020 00:00:00 +0000\" BODY[] {3}\r\nabc)"},
		{"UID SEARCH", "UID MOVE 1:* Side", "* SEARCH 1 2\r\n* ESEARCH (TAG \"p1\") UID ALL 1:2"},
		{"APPEND", "APPEND Side {1+}\r\nx", "$tag OK [APPENDUID 1 2] done"},
		{"EXAMINE", "ENABLE IMAP4rev2\r\nb EXAMINE Side", "* 2 EXISTS\r\n* OK [UIDVALIDITY 1] ok\r\n* OK [PERMANENTFLAGS (\\*)] ok"},
		{"URLFETCH", `URLFETCH "imap://alice@h/Side/;UID=1;URLAUTH=anonymous:internal:` + strings.Repeat("0", 32) + `"`, "* URLFETCH \"imap://alice@h/Side/;UID=1\" {1}\r\nx"},
		{"IDLE", "IDLE\r\nDONE", "+ idling\r\n* 1 EXISTS"},
	}
	var answer atomic.Pointer[string]
	handlers := map[string]lab.Handler{}
	for i, sample := range samples {
		handlers[sample[0]] = func(c *lab.FakeConn) { c.Respond(*answer.Load()); c.Close() }
		f.Add(uint8(i), sample[2]+"\r\n$tag OK done")
	}
	r := startFuzzRig(f, handlers)
	f.Fuzz(func(t *testing.T, which uint8, said string) {
		allocationtest.LimitTo(t, len(said), sessionBytesPerByte)
		answer.Store(&said)
		output := r.play(t, inboxSelected+"a "+samples[int(which)%len(samples)][1]+"\r\n")
		if !strings.Contains(strings.ToUpper(said), "SERVERBUG") {
			expectAbsent(t, "the output", output, "[SERVERBUG]")
		}
	})
}
