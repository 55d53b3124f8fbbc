package extensions

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestQuotaRootsDoNotCollide(t *testing.T) {
	t.Parallel()
	_, c := dovecotPair(t).Start(t)
	big := lab.NewMessage("big")
	big.Body += strings.Repeat("0123456789abcd\r\n", 640)
	big.Body = big.Body[:10<<10-2] + "\r\n" // Versions differ in how they round.
	c.Append(rig.RemoteMailbox, big)
	c.Run(`
		C: a GETQUOTAROOT INBOX
		C: b GETQUOTAROOT ${box}
		C: c GETQUOTA away:User
		C: d GETQUOTA User
		S: * QUOTAROOT INBOX User
		S: * QUOTA User (STORAGE 0 ...)
		S: a OK ...
		S: * QUOTAROOT ${box} away:User
		S: * QUOTA away:User (STORAGE 10 ...)
		S: b OK ...
		S: * QUOTA away:User (STORAGE 10 ...)
		S: c OK ...
		S: * QUOTA User (STORAGE 0 ...)
		S: d OK ...
		C: e GETQUOTA nowhere:User
		S: e NO ...`)
}

func TestAdministratorSetsQuotaByMailboxOnCyrus(t *testing.T) {
	t.Parallel()
	pair, user := cyrusPair(t), lab.NewUser(t)
	cluster := pair.Cluster(user)
	cluster.Settings = "{login: {admins: [" + lab.Admin + "]}}"
	proxy := lab.StartProxy(t, cluster.YAML())
	c, admin := rig.LoginWithRemoteMailbox(t, proxy, user), lab.Dial(t, proxy.Addr)
	admin.Login(lab.Admin, lab.MasterPassword)
	root := `"user/` + user + `/Archive"`
	admin.OK("SETQUOTA " + root + " (STORAGE 500)")
	expectAnswer(t, admin, "GETQUOTA "+root, "* QUOTA user/"+user+"/Archive (STORAGE 0 500)\nOK ...")
	c.Run(`
		C: a GETQUOTAROOT ${box}
		S: * QUOTAROOT ${box} away:INBOX.Archive
		S: * QUOTA away:INBOX.Archive (STORAGE 0 500)
		S: a OK ...
		C: b SETQUOTA away:INBOX.Archive (STORAGE 900)
		S: b NO ...`)
}
