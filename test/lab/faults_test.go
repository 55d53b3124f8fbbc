package lab_test

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

var multilineScript = lab.Script{On: map[string]lab.Handler{
	"FETCH": lab.Respond("* 2 EXISTS", "* OK not a literal {3}", "* 1 FETCH (BODY[] {10}", "01234\r\n789)", "$tag OK [UIDNEXT 7] done"),
}}

// verdict records a failure instead of reporting it.
type verdict struct {
	testing.TB
	failure string
}

func (v *verdict) Fatalf(format string, args ...any) {
	v.failure = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestTranscriptsPassOnlyWhenTheyMatch(t *testing.T) {
	t.Parallel()
	fake := lab.StartFake(t, multilineScript)
	for transcript, passes := range map[string]bool{
		"S: * 2 EXISTS\nS: * OK ...\nS: * 1 FETCH (BODY[] {10}\n| 01234\n| 789)\nS: a OK ...": true,
		"U: * 1 FETCH ...\nU: * OK ...\nU: * 2 EXISTS\nS: a OK ...":                           true,
		"S: ...\nU: * OK ...\nS: a OK [UIDNEXT ${?n}] done\nC: ${n} NOOP\nS: 7 OK done":       true,
		"S: * 2 EXIST":                     false,
		"S: * OK ...":                      false,
		"S: ...\nS: a NO ...":              false,
		"S: ...\nS: * OK ...\nS: a OK ...": false,
		"U: * 1 FETCH ...\nU: * 2 EXISTS":  false,
	} {
		v, done := &verdict{TB: t}, make(chan struct{})
		c := lab.Dial(v, fake.Addr)
		go func() {
			defer close(done)
			c.Run("C: a FETCH 1 BODY[]\n" + transcript)
		}()
		<-done
		if passes != (v.failure == "") {
			t.Errorf("%q: should pass: %v, but the failure is %q", transcript, passes, v.failure)
		}
	}
}

func TestRelayBreaksAtTheChosenByte(t *testing.T) {
	t.Parallel()
	fake := lab.StartFake(t, multilineScript)
	relay := lab.StartRelay(t, fake.Addr)
	for _, action := range []lab.Action{lab.Cut, lab.Reset} {
		c := lab.Dial(t, relay.Addr)
		relay.Inject(lab.Fault{Direction: lab.ToClient, After: "{10}\r\n", Bytes: 3, Action: action})
		c.Send("a FETCH 1 BODY[]\r\n")
		if got := c.ReadToEnd(); !strings.HasSuffix(got, "{10}\r\n012") {
			t.Errorf("got %q", got)
		}
	}
	lab.WaitUntil(t, "both sides to close", func() bool { return relay.Open()+fake.Open() == 0 })
}

func TestRelayStallsOnTextThatSpansWrites(t *testing.T) {
	t.Parallel()
	relay := lab.StartRelay(t, lab.StartFake(t, lab.Script{}).Addr)
	c := lab.Dial(t, relay.Addr)
	injected := relay.Inject(lab.Fault{Direction: lab.ToServer, After: "NOOP", Action: lab.Stall})
	c.Send("a NO")
	lab.WaitUntil(t, "the first half", func() bool { return relay.Traffic(lab.ToServer) == "a NO" })
	c.Send("OP\r\n")
	lab.WaitUntil(t, "the stall", func() bool { return injected.Triggered() && relay.Traffic(lab.ToServer) == "a NOOP" })
	injected.Resume()
	c.Run("S: a OK done")
}

func TestServersDieWithAKilledTestBinary(t *testing.T) {
	t.Parallel()
	if os.Getenv("LAB_VICTIM") != "" {
		fmt.Println(lab.Shared(t, lab.Dovecot1).Addr, lab.Shared(t, lab.CyrusAlt).Addr)
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
	}
	lab.Shared(t, lab.Dovecot1)
	lab.Shared(t, lab.CyrusAlt)
	victim := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	victim.Env = append(os.Environ(), "LAB_VICTIM=1")
	result := lab.Try(t, victim)
	addrs := strings.Fields(result.Stdout)
	if result.Code != -1 || len(addrs) != 2 {
		t.Fatalf("%+v", result)
	}
	lab.WaitUntil(t, "the servers to die", func() bool { return !lab.IsListening(addrs[0]) && !lab.IsListening(addrs[1]) })
}
