package clients

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A clientJob is a user with a message in INBOX on Dovecot, and one in awayBox
// on Cyrus, for a real mail client to work on.
type clientJob struct {
	t               *testing.T
	user, port, dir string
	home, away      *lab.Client // straight to the backends
}

func newClientJob(t *testing.T) *clientJob {
	t.Parallel()
	pair := rig.BackendPair{Home: lab.Shared(t, lab.Dovecot1), Remote: lab.Shared(t, lab.CyrusClassic)}
	proxy, c := pair.Start(t)
	c.Append("INBOX", lab.NewMessage("near"))
	c.Append(rig.RemoteMailbox, lab.NewMessage("far"))
	user := c.Get("user")
	return &clientJob{t, user, lab.Port(proxy.Addr), lab.Dir(t), pair.Home.Login(t, user), pair.Remote.Login(t, user)}
}

// config writes a file, with $user, $port and $dir filled in.
func (j *clientJob) config(text string) string {
	path := lab.WriteFile(j.t, j.dir, "config", strings.NewReplacer("$user", j.user, "$port", j.port, "$dir", j.dir).Replace(text))
	rig.NoError(j.t, os.Chmod(path, 0o600))
	return path
}

func (j *clientJob) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(lab.RequireProgram(j.t, program), args...)
	cmd.Dir, cmd.Env = j.dir, []string{"HOME=" + j.dir, "PATH=" + os.Getenv("PATH"), "LANG=C.UTF-8", "TERM=vt100", "USER=" + j.user}
	return cmd
}

func (j *clientJob) run(program string, args ...string) string {
	j.t.Helper()
	return lab.Run(j.t, j.command(program, args...))
}

// expect checks a backend's mailbox, with each message as its subject and flags.
func (j *clientJob) expect(backend *lab.Client, mailbox string, want ...string) {
	j.t.Helper()
	var got []string
	for _, message := range backend.Messages(mailbox) {
		_, rest, _ := strings.Cut(message.Body, "This is about ")
		subject, _, _ := strings.Cut(rest, ".")
		got = append(got, strings.Join(append([]string{subject}, message.Flags...), " "))
	}
	if !slices.Equal(got, want) {
		j.t.Errorf("%s holds %q, want %q", mailbox, got, want)
	}
}

// syncBothWays has a program mirror the account in Maildirs, which folder names,
// and then carry changes on each side to the other.
func (j *clientJob) syncBothWays(sync func(), folder func(mailbox string) string) {
	t := j.t
	files := func(mailbox string) []string {
		found, _ := filepath.Glob(filepath.Join(folder(mailbox), "*", "*U=*"))
		return found
	}
	sync()
	near, far := files("INBOX"), files(rig.RemoteMailbox)
	if len(near) != 1 || len(far) != 1 {
		t.Fatalf("the first run fetched %q and %q", near, far)
	}
	name, _, _ := strings.Cut(filepath.Base(far[0]), ":")
	rig.NoError(t, os.Rename(far[0], filepath.Join(folder(rig.RemoteMailbox), "cur", name+":2,FS")))
	rig.NoError(t, os.Remove(near[0]))
	for _, mailbox := range []string{rig.RemoteMailbox, "Archive/New"} {
		for _, part := range []string{"cur", "new", "tmp"} {
			rig.NoError(t, os.MkdirAll(filepath.Join(folder(mailbox), part), 0o700))
		}
		lab.WriteFile(t, filepath.Join(folder(mailbox), "new"), "1.local", strings.ReplaceAll(lab.NewMessage("local").Body, "\r\n", "\n"))
	}
	j.home.Append("INBOX", lab.NewMessage("later"))
	sync()
	sync()
	j.expect(j.home, "INBOX", "later")
	j.expect(j.away, rig.RemoteMailboxOnBackend, `far \Flagged \Seen`, "local")
	j.expect(j.away, "INBOX.Archive.New", "local")
	if len(files("INBOX")) != 1 || len(files(rig.RemoteMailbox)) != 2 {
		t.Errorf("in the end there are %q and %q", files("INBOX"), files(rig.RemoteMailbox))
	}
}

func TestMbsyncSynchronizesASplitAccount(t *testing.T) {
	j := newClientJob(t)
	config := j.config(`
FSync no

IMAPStore far
Host 127.0.0.1
Port $port
User $user
Pass pass
SSLType None
AuthMechs LOGIN

MaildirStore near
Path $dir/
Inbox $dir/INBOX
SubFolders Verbatim

Channel all
Far :far:
Near :near:
Patterns INBOX Archive*
Create Both
Expunge Both
SyncState *
`)
	j.syncBothWays(func() { j.run("mbsync", "--config", config, "--all") }, func(mailbox string) string { return filepath.Join(j.dir, mailbox) })
}

func TestOfflineIMAPSynchronizesASplitAccount(t *testing.T) {
	lab.Slow(t)
	j := newClientJob(t)
	config := j.config(rig.OfflineIMAPConfig + `
usecompression = yes
folderfilter = lambda name: name.startswith(("INBOX", "Archive"))
`)
	j.syncBothWays(func() { j.run("offlineimap", "-c", config, "-o", "-u", "basic") },
		func(mailbox string) string {
			return filepath.Join(j.dir, "mail", strings.ReplaceAll(mailbox, "/", "."))
		})
}

func TestMuttFilesMailAcrossBackends(t *testing.T) {
	j := newClientJob(t)
	config := j.config(`
set folder = "imap://$user@127.0.0.1:$port/" spoolfile = +INBOX imap_pass = pass
set ssl_starttls = no ssl_force_tls = no imap_deflate = yes imap_condstore = yes imap_qresync = yes header_cache = "$dir/cache"
set delete = yes quit = yes move = no confirmappend = no confirmcreate = no mark_old = no sleep_time = 0 resolve = no
push "<save-message><kill-line>=Archive/Entwürfe<enter><sync-mailbox><change-folder>=Archive/Entwürfe<enter>\
<search>~s far<enter><flag-message><copy-message><kill-line>$dir/saved<enter><quit>"
`)
	// mutt needs a terminal, which script provides.
	j.run("script", "--quiet", "--return", "--command", lab.RequireProgram(t, "mutt")+" -n -F "+config, os.DevNull)
	j.expect(j.home, "INBOX")
	j.expect(j.away, rig.RemoteMailboxOnBackend, `far \Flagged`, "near")
	j.expectFile("saved", "This is about far.")
}

func (j *clientJob) expectFile(name string, texts ...string) {
	j.t.Helper()
	content, err := os.ReadFile(filepath.Join(j.dir, name))
	rig.NoError(j.t, err)
	for _, text := range texts {
		if !strings.Contains(string(content), text) {
			j.t.Errorf("%s lacks %q:\n%s", name, text, content)
		}
	}
}

func TestFetchmailDrainsFoldersOfTwoBackends(t *testing.T) {
	j := newClientJob(t)
	config := j.config(`poll 127.0.0.1 service $port protocol IMAP
user "$user" password "pass" sslproto "" folder "INBOX","` + rig.RemoteMailbox + `" mda "cat >> $dir/delivered"
`)
	j.run("fetchmail", "--fetchmailrc", config, "--pidfile", filepath.Join(j.dir, "pid"), "--nosyslog")
	j.expectFile("delivered", "This is about near.", "This is about far.")
	j.expect(j.home, "INBOX")
	j.expect(j.away, rig.RemoteMailboxOnBackend)
}

func TestCurlListsSearchesFetchesAndUploads(t *testing.T) {
	j := newClientJob(t)
	curl := func(path, want string, args ...string) {
		t.Helper()
		url := fmt.Sprintf("imap://127.0.0.1:%s/%s", j.port, path)
		if got := j.run("curl", append(args, "--silent", "--show-error", "--user", j.user+":pass", url)...); !strings.Contains(got, want) {
			t.Errorf("%s %v gave %q, want %q", url, args, got, want)
		}
	}
	message := lab.NewMessage("uploaded")
	curl("", `"/" `+rig.RemoteMailbox)
	curl(rig.RemoteMailbox, "", "--upload-file", lab.WriteFile(t, j.dir, "message", message.Body))
	curl(rig.RemoteMailbox+"?SUBJECT%20uploaded", "* SEARCH 2")
	curl(rig.RemoteMailbox+";UID=2", message.Body)
	curl("INBOX", "", "--request", "MOVE 1 "+rig.RemoteMailbox)
	j.expect(j.home, "INBOX")
	j.expect(j.away, rig.RemoteMailboxOnBackend, "far", `uploaded \Seen`, "near")
}
