package invisible

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

var synchronizers = map[string]struct{ flags, config string }{
	"mbsync": {"--all --config", `
FSync no

IMAPStore far
Host 127.0.0.1
Port $port
User $user
Pass pass
SSLType None
AuthMechs LOGIN
DisableExtension COMPRESS=DEFLATE

MaildirStore near
Path $dir/mail/
Inbox $dir/mail/INBOX
SubFolders Verbatim

Channel all
Far :far:
Near :near:
Patterns INBOX Aged
Create Near
SyncState *
`},
	"offlineimap": {"-o -u basic -c", rig.OfflineIMAPConfig + `folderfilter = lambda name: name in ("INBOX", "Aged")`},
}

var transfers = regexp.MustCompile(`BODY(\.PEEK)?\[\]| APPEND | STORE `)

func TestSynchronizersTransferNothingAfterAMove(t *testing.T) {
	lab.Slow(t)
	forPairs(t, func(t *testing.T, m move) {
		age(t, m.onOld())
		relay := lab.StartRelay(t, m.StartProxy("one").Addr)
		var syncs []func() (files []string, transferred bool)
		for program, s := range synchronizers {
			dir := filepath.Dir(filepath.Dir(lab.WriteFile(t, lab.Dir(t), "mail/.keep", "")))
			config := lab.WriteFile(t, dir, "config", strings.NewReplacer("$user", m.User, "$port", lab.Port(relay.Addr), "$dir", dir).Replace(s.config))
			syncs = append(syncs, func() ([]string, bool) {
				cmd, before := exec.Command(lab.RequireProgram(t, program), append(strings.Fields(s.flags), config)...), len(relay.Traffic(lab.ToServer))
				cmd.Env = []string{"HOME=" + dir, "PATH=" + os.Getenv("PATH"), "LANG=C.UTF-8"}
				lab.Run(t, cmd)
				files, _ := filepath.Glob(filepath.Join(dir, "mail", "*", "*", "*U=*"))
				return files, transfers.MatchString(relay.Traffic(lab.ToServer)[before:])
			})
		}
		var before [][]string
		for _, sync := range syncs {
			files, transferred := sync()
			if before = append(before, files); len(files) != 8 || !transferred {
				t.Fatalf("the first run fetched %q", files)
			}
		}
		m.keepingUIDs("new")
		for i, sync := range syncs {
			if files, transferred := sync(); transferred || !slices.Equal(files, before[i]) {
				t.Errorf("after the move there are %q, and the client has said:\n%s", files, relay.Traffic(lab.ToServer))
			}
		}
	})
}

func TestEachMessageCrossesTheNetworkThreeTimes(t *testing.T) {
	t.Parallel()
	m := newMove(t, lab.SharedConsul(t), lab.Shared(t, lab.Cyrus36), lab.Shared(t, lab.Dovecot23))
	m.onOld().Append("INBOX", lab.NewMessage("counted"))
	from, to := lab.StartRelay(t, m.from.Addr), lab.StartRelay(t, m.to.Addr)
	m.Put("backends/old", from.Entry("master: cluster"))
	m.Put("backends/new", to.Entry("master: cluster", m.to.Control()))
	m.keepingUIDs("new")
	if n := strings.Count(from.Traffic(lab.ToClient)+to.Traffic(lab.ToServer)+to.Traffic(lab.ToClient), "This is about counted"); n != 3 {
		t.Errorf("it has crossed %d times", n)
	}
}
