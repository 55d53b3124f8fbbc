package extensions

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestRefusalOfIdleReachesTheClient(t *testing.T) {
	t.Parallel()
	fake := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{"IDLE": lab.Respond("$tag NO [INUSE] not today")}})
	c := lab.StartProxy(t, onlyBackend(fake.Entry()).YAML()).Login(t, "alice")
	c.OK("SELECT INBOX")
	c.Run(`
		C: a IDLE
		S: a NO [INUSE] not today
		C: b NOOP
		S: b OK ...`)
}
