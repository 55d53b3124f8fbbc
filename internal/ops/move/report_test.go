package move

import (
	"io"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

func TestProgressHasARateAndTheTimeLeft(t *testing.T) {
	r := NewReport(io.Discard)
	r.startClock(100e6)
	r.StartMailbox(namespace.Inbox("ann"), 0, 2)
	r.CountAdopted(20e6)
	r.CountCopied(20e6)
	part, text := r.progress(r.began.Add(10 * time.Second))
	if part != 0.4 || text != "mailbox 1 of 2, 1 messages copied, 20.0 MB, 2.0 MB/s, 30s left; at user/ann" {
		t.Errorf("got %v, %s", part, text)
	}
}
