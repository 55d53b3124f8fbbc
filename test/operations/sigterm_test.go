package operations

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestSIGTERMLetsACommandFinishAndThenSaysBye(t *testing.T) {
	t.Parallel()
	u := rig.NewSplitUser(t)
	proxy, busy := u.Start(t)
	quiet, idling, anonymous := proxy.Login(t, u.Name), proxy.Login(t, u.Name), lab.Dial(t, proxy.Addr)
	idling.OK("SELECT Archive")
	idling.Run("C: a IDLE\nS: + ...")
	message := lab.NewMessage("under way")
	busy.Run(fmt.Sprintf("C: a APPEND Archive \" 3-Feb-2020 04:05:06 +0000\" {%d}\nS: + ...", len(message.Body)))
	busy.Send(message.Body[:20])

	proxy.Signal(t, syscall.SIGTERM)
	for _, c := range []*lab.Client{quiet, idling, anonymous} {
		c.Run("S: ...\nS: * BYE ...")
		c.ReadToEnd()
	}
	lab.WaitUntil(t, "the port to close", func() bool { return !lab.IsListening(proxy.Addr) })
	busy.Send(message.Body[20:] + "\r\n")
	busy.Run("S: a OK ...\nS: * BYE ...")
	if code := proxy.Wait(t); code != 0 {
		t.Errorf("exit code %d", code)
	}
	u.Archive.Login(t, u.Name).ExpectMessages("Archive", message)
}
