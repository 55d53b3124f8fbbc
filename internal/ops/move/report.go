package move

import (
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/progressbar"
)

// maxWarnings bounds the warnings that are shown.
const maxWarnings = 100

// A Report prints the progress and the warnings of a move. It implements [mailsync.Observer].
type Report struct {
	bar     *progressbar.Bar
	warned  map[string]bool
	losses  losses
	warning sync.Mutex // several goroutines may warn, while no other method runs

	name             namespace.Name
	index, mailboxes int
	copied           int
	bytes            int64
	// total is the size of the subtree, and adopted how much of it needed no copy.
	total, adopted int64
	began          time.Time
}

// NewReport returns a report that prints to log.
func NewReport(log io.Writer) *Report {
	return &Report{bar: progressbar.New(log), warned: map[string]bool{}, losses: losses{map[LossKind]bool{}, map[LossKind][]string{}}}
}

func (r *Report) printf(format string, args ...any) { r.bar.Printf(format, args...) }

// Warnf prints each thing once, however many passes find it.
func (r *Report) Warnf(format string, args ...any) {
	r.warning.Lock()
	defer r.warning.Unlock()
	text := fmt.Sprintf(format, args...)
	if r.warned[text] || len(r.warned) > maxWarnings {
		return
	}
	if r.warned[text] = true; len(r.warned) > maxWarnings {
		text = "further warnings are left out"
	}
	r.printf("warning: %s", text)
}

// StartMailbox shows which mailbox is being copied.
func (r *Report) StartMailbox(name namespace.Name, index, count int) {
	r.name, r.index, r.mailboxes = name, index, count
	r.show()
}

// startClock begins the estimate for a subtree of total bytes.
func (r *Report) startClock(total int64) { r.total, r.began = total, time.Now() }

// CountCopied records a message that has been copied.
func (r *Report) CountCopied(size int64) {
	if r.copied, r.bytes = r.copied+1, r.bytes+size; size > 1<<20 || r.copied%100 == 0 {
		r.show()
	}
}

// CountAdopted records a message that has a copy already.
func (r *Report) CountAdopted(size int64) { r.adopted += size }

func (r *Report) show() {
	part, text := r.progress(time.Now())
	r.bar.Show(part, text)
}

func (r *Report) progress(now time.Time) (part float64, text string) {
	text = fmt.Sprintf("mailbox %d of %d, %d messages copied, %.1f MB", r.index+1, r.mailboxes, r.copied, float64(r.bytes)/1e6)
	if elapsed, left := now.Sub(r.began).Seconds(), r.total-r.adopted-r.bytes; r.bytes > 0 && !r.began.IsZero() && elapsed > 0 {
		perSecond := float64(r.bytes) / elapsed
		if text += fmt.Sprintf(", %.1f MB/s", perSecond/1e6); left > 0 {
			text += fmt.Sprintf(", %s left", time.Duration(math.Ceil(float64(left)/perSecond))*time.Second)
		}
	}
	return float64(r.adopted+r.bytes) / float64(max(r.total, 1)), text + "; at " + r.name.String()
}

// ClearBar removes the progress bar from the terminal.
func (r *Report) ClearBar() { r.bar.Clear() }

// summarize prints the outcome of a move that has switched.
func (r *Report) summarize(job *Job, results map[namespace.Name]mailsync.Result) {
	var messages, renumbered int
	for _, name := range namespace.ParentsFirst(results) {
		result := results[name]
		if messages, renumbered = messages+result.Messages, renumbered+result.Renumbered; result.Foreign > 0 {
			r.Warnf("%s: messages that only %s had, and that are kept: %d", name, job.Backend, result.Foreign)
		}
	}
	s := job.Syncer
	if s.Removed > 0 {
		r.printf("Removed from %s: %d messages that have been deleted or filed elsewhere on %s. They are retained in %s, which clients cannot see.",
			job.Backend, s.Removed, s.Source.Backend(), s.Retention())
	}
	uids := "UIDs are the same."
	if renumbered > 0 {
		uids = "UIDs have changed, so clients will fetch the mail again."
	}
	r.ClearBar()
	fmt.Fprintf(job.Out, "Moved %s to %s (mailboxes: %d, messages: %d). %s The source is left in place on %s.\n",
		job.Scope.Root, job.Backend, len(results), messages, uids, s.Source.Backend())
}

func (r *Report) listWarnings() []string { return slices.Sorted(maps.Keys(r.warned)) }
