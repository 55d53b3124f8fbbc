package production

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestCyrusSettingsAndAnnotationsAreCopiedOrStop(t *testing.T) {
	t.Parallel()
	const prefix = "/shared/vendor/cmu/cyrus-imapd/"
	for _, to := range []*lab.Server{sharedDovecot(t), lab.Shared(t, lab.DefaultDebian().Cyrus().Second())} {
		s := newSite(t, sharedCyrus(t), to)
		old := s.onOld()
		old.Create("Lists")
		old.Append("Lists", lab.NewMessage("plain"), lab.NewMessage("annotated"))
		old.OK("SETMETADATA Lists (" + prefix + `expire "3650" ` + prefix + `sharedseen "true")`)
		old.OK("SELECT Lists")
		old.OK(`STORE 2 ANNOTATION (/comment (value.priv "mine" value.shared "ours"))`)
		if to.ControlAddr != "" {
			s.expectBoth(1, "...--accept-loss metadata ...expire...sharedseen...the annotations of its messages...")
			continue
		}
		s.expectBoth(0, "...")
		c := s.onNew()
		c.Run("C: a GETMETADATA Lists " + prefix + "expire\nS: * METADATA ...3650...\nS: a OK ...")
		c.Run("C: b GETMETADATA Lists " + prefix + "sharedseen\nS: * METADATA ...true...\nS: b OK ...")
		c.OK("EXAMINE Lists")
		if got := c.OK("FETCH 2 (ANNOTATION (/comment value))").String(); !strings.Contains(got, `"mine"`) || !strings.Contains(got, `"ours"`) {
			t.Errorf("the copy has the annotations %s", got)
		}
	}
}

func TestPlainSieveFileIsCopied(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	s := newSite(t, startDovecot(t, lab.DovecotOptions{Endpoints: true}), lab.Shared(t, lab.CyrusEndpoints))
	lab.WriteFile(t, getHome(s.from, s.User), ".dovecot.sieve", "require \"fileinto\";\nfileinto \"Filed\";\n")
	s.onOld().Create("Filed")
	s.Move("", 0, "Moved ...")
	body := lab.NewMessage("filed").Body
	rig.Deliver(t, rig.DialLMTP(t, s.to.LMTP), body, s.User)
	rig.ExpectDelivered(t, s.onNew(), "Filed", body)
}

func TestRefusedFlagCanBeLeftOut(t *testing.T) {
	t.Parallel()
	s, message := newSite(t, sharedCyrus(t), sharedDovecot(t)), lab.NewMessage("flagged")
	s.onOld().Append("INBOX", rig.WithFlags(message, `\Seen`, "short", strings.Repeat("k", 60)))
	s.expectBoth(1, `...--accept-loss flags ...does not take the flag "kkk...`)
	s.expectBoth(0, `...warning: ...does not take the flag "kkk...`, "--inexact")
	s.onNew().ExpectMessages("INBOX", rig.WithFlags(message, `\Seen`, "short"))
}

func TestQuotaRulesDoNotStopMailThatFits(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	options := lab.DovecotOptions{Quota: "100K", Extra: "plugin {\n quota_rule = *:storage=100K:messages=20\n quota_rule2 = Trash:ignore\n}"}
	s := newSite(t, startDovecot(t, options), startDovecot(t, options))
	old, large := s.onOld(), lab.NewMessage("large")
	large.Body += strings.Repeat(strings.Repeat("x", 78)+"\r\n", 2000)
	old.Create("Trash")
	old.Append("Trash", large)
	var kept []lab.Message
	for range 4 {
		for range 2 {
			skipUIDs(old, "INBOX", 15)
		}
		kept = append(kept, lab.NewMessage("kept"))
		old.Append("INBOX", kept[len(kept)-1])
	}
	s.expectBoth(0, "...")
	s.onNew().ExpectMessages("Trash", large)
	s.onNew().ExpectMessages("INBOX", kept...)
}

func TestUnnamedUsersAreCopiedBeforeTheHoldAndAfterIt(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	users := map[string]string{"early": lab.Password, "late": lab.Password}
	options := lab.DovecotOptions{Users: users, Anonymous: true}
	s, message := newSite(t, startDovecot(t, options), startDovecot(t, options)), lab.NewMessage("news")
	old, share := s.onOld(), "user/"+s.User+"/News"
	old.Create("News")
	old.Append("News", message)
	old.OK("SETACL News authenticated lrs")
	early, late := s.from.Login(t, "early"), s.from.Login(t, "late")
	read := func(c *lab.Client) {
		c.OK("SUBSCRIBE " + share)
		c.OK("SELECT " + share)
		c.OK(`STORE 1 +FLAGS (\Seen)`)
		c.OK("CLOSE")
	}
	read(early)
	late.OK("EXAMINE INBOX")

	mover, finish := s.PauseMove()
	read(late)
	const hold = "Proxies that have confirmed"
	s.to.Login(t, "early").ExpectMessages(share, rig.WithFlags(message, `\Seen`))
	if strings.Contains(mover.Log(), hold) {
		t.Fatal("the move is past its hold")
	}
	finish(0)
	for user := range users {
		rig.ExpectNames(t, s.to.Login(t, user), `LSUB "" user/*`, share)
		s.to.Login(t, user).ExpectMessages(share, rig.WithFlags(message, `\Seen`))
	}
	s.onNew().ExpectMessages("News", message)
}
