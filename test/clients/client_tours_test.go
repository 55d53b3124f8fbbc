package clients

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/emersion/go-imap/v2"
	"github.com/emersion/go-imap/v2/imapclient"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A tourJob asks a client to list; to read the message in each mailbox, and
// append another; and then to copy each first message to the next mailbox.
type tourJob struct {
	Port, User, Password, Date string
	Mailboxes, Append          []string
}

// A tourResult is what the client saw.
type tourResult struct{ Listed, Read []string }

func goIMAPTour(t *testing.T, job tourJob) (result tourResult) {
	c := imapclient.New(lab.Connect(t, "127.0.0.1:"+job.Port), nil)
	defer c.Close()
	rig.NoError(t, c.Login(job.User, job.Password).Wait())
	rows, err := c.List("", "*", nil).Collect()
	rig.NoError(t, err)
	for _, row := range rows {
		result.Listed = append(result.Listed, row.Mailbox)
	}
	whole := &imap.FetchItemBodySection{Peek: true}
	for i, name := range job.Mailboxes {
		_, err := c.Select(name, nil).Wait()
		rig.NoError(t, err)
		messages, err := c.Fetch(imap.SeqSetNum(1), &imap.FetchOptions{InternalDate: true, BodySection: []*imap.FetchItemBodySection{whole}}).Collect()
		rig.NoError(t, err)
		result.Read = append(result.Read, string(messages[0].FindBodySection(whole)))

		upload := c.Append(name, int64(len(job.Append[i])), &imap.AppendOptions{Time: messages[0].InternalDate})
		_, err = upload.Write([]byte(job.Append[i]))
		rig.NoError(t, err)
		rig.NoError(t, upload.Close())
		_, err = upload.Wait()
		rig.NoError(t, err)
	}
	for i, name := range job.Mailboxes {
		_, err := c.Select(name, nil).Wait()
		rig.NoError(t, err)
		copied, err := c.Copy(imap.SeqSetNum(1), job.Mailboxes[(i+1)%3]).Wait()
		rig.NoError(t, err)
		if copied.SourceUIDs.String() != "1" || copied.DestUIDs.String() != "3" {
			t.Errorf("COPYUID from %s: %+v", name, copied)
		}
	}
	rig.NoError(t, c.Logout().Wait())
	return result
}

func imaplibTour(t *testing.T, job tourJob) (result tourResult) {
	input, err := json.Marshal(job)
	rig.NoError(t, err)
	cmd := exec.Command(lab.RequireProgram(t, "python3"), "testdata/imaplib_tour.py")
	cmd.Stdin = bytes.NewReader(input)
	rig.NoError(t, json.Unmarshal([]byte(lab.Run(t, cmd)), &result))
	return result
}

// withoutMbsyncMark removes the header that mbsync adds to each message that it stores.
func withoutMbsyncMark(body string) string {
	return regexp.MustCompile(`(?m)^X-TUID: .{12}\r\n`).ReplaceAllString(body, "")
}

// mbsyncTour copies as an mbsync user does: between local folders, and then syncs.
func mbsyncTour(t *testing.T, job tourJob) (result tourResult) {
	dir := lab.Dir(t)
	config := lab.WriteFile(t, dir, "mbsyncrc", fmt.Sprintf(`
FSync no

IMAPStore far
Host 127.0.0.1
Port %s
User %s
Pass %s
SSLType None
AuthMechs LOGIN

MaildirStore near
Path %s/
Inbox %[4]s/INBOX
SubFolders Verbatim

Channel all
Far :far:
Near :near:
Patterns INBOX Archive* "Shared Folders/%[2]s*"
Create Near
CopyArrivalDate yes
SyncState *
`, job.Port, job.User, job.Password, dir))
	mbsync := func(args ...string) string {
		return lab.Run(t, exec.Command(lab.RequireProgram(t, "mbsync"), append([]string{"--config", config, "--all"}, args...)...))
	}
	result.Listed = strings.Split(mbsync("--list"), "\n")
	mbsync()

	date := lab.NewMessage("").Date
	deliver := func(mailbox, file, body string) {
		path := lab.WriteFile(t, filepath.Join(dir, mailbox, "new"), file, strings.ReplaceAll(body, "\r\n", "\n"))
		rig.NoError(t, os.Chtimes(path, date, date))
	}
	for i, name := range job.Mailboxes {
		files, _ := filepath.Glob(filepath.Join(dir, name, "*", "*,U=*"))
		if len(files) != 1 {
			t.Fatalf("%s was synced as %q", name, files)
		}
		content, err := os.ReadFile(files[0])
		rig.NoError(t, err)
		result.Read = append(result.Read, withoutMbsyncMark(strings.ReplaceAll(string(content), "\n", "\r\n")))
		deliver(name, "1.appended", job.Append[i])
	}
	mbsync()
	for i, body := range result.Read {
		deliver(job.Mailboxes[(i+1)%3], "2.copied", body)
	}
	mbsync()
	return result
}
