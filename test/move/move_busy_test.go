package move

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// fillMailbox appends messages of about 4 KB, many to a command.
func fillMailbox(c *lab.Client, mailbox string, messages int) {
	for ; messages > 0; messages -= 100 {
		var command strings.Builder
		command.WriteString("fill APPEND " + mailbox)
		for range min(messages, 100) {
			body := lab.NewMessage("filling").Body + strings.Repeat("Some more of the text, on a line of its own.\r\n", 85)
			fmt.Fprintf(&command, " {%d+}\r\n%s", len(body), body)
		}
		c.Send(command.String() + "\r\n")
		c.Run("S: ...\nS: fill OK ...")
	}
}

// meddle changes a user's mail at random. Many of its commands are refused.
func meddle(ctx context.Context, c *lab.Client) error {
	random := rand.New(rand.NewPCG(1, 2))
	folder := func() string { return fmt.Sprint("Folder", random.IntN(5)) }
	for i := 0; i < 2000 && ctx.Err() == nil; i++ {
		some := fmt.Sprintf("UID STORE %d ", 1+random.IntN(60))
		choices := [][]string{
			{"APPEND " + folder() + " " + lab.Literal(lab.NewMessage("new").Body)},
			{"SELECT INBOX", some + `+FLAGS (\Deleted)`, "CLOSE"},
			{"SELECT INBOX", fmt.Sprintf("UID MOVE %d %s", 1+random.IntN(60), folder()), "CLOSE"},
			{"SELECT INBOX", some + fmt.Sprintf("FLAGS (\\Seen word%d)", i%3), "CLOSE"},
			{"CREATE " + folder()},
			{"DELETE " + folder(), "CREATE " + folder()},
			{"RENAME " + folder() + " " + folder()},
		}
		for _, command := range choices[random.IntN(len(choices))] {
			if _, err := c.Try(command); err != nil {
				return err
			}
		}
	}
	return nil
}

func moveFollowsBusyUser(t *testing.T, m moving) {
	fillMailbox(m.old, "INBOX", 60)
	for _, mailbox := range []string{"Folder0", "Folder1"} {
		m.old.Create(mailbox)
		fillMailbox(m.old, mailbox, 20)
	}
	ctx, stop := context.WithCancel(t.Context())
	var meddler sync.WaitGroup
	defer meddler.Wait()
	defer stop()
	meddler.Go(func() {
		if err := meddle(ctx, m.old); err != nil {
			t.Error(err)
		}
	})
	_, finish := m.PauseMove()
	stop()
	meddler.Wait()
	finish(0)

	folders := append(m.old.Names(`LIST "" Folder*`), "INBOX")
	expectVisibleMailboxes(t, m.new, folders...)
	byText := func(a, b lab.Message) int { return strings.Compare(a.Body, b.Body) }
	for _, mailbox := range folders {
		want, got := m.old.Messages(mailbox), m.new.Messages(mailbox)
		slices.SortFunc(want, byText)
		if slices.SortFunc(got, byText); !slices.EqualFunc(got, want, lab.Message.Equal) {
			t.Errorf("%s differs: %d messages, want %d", mailbox, len(got), len(want))
		}
	}
}
