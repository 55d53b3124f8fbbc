package console

import (
	"cmp"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/imapproxy/imapproxy/internal/ops/shell"
	"github.com/imapproxy/imapproxy/routing"
)

// Say prints a line of the result.
func (c *Console) Say(format string, args ...any) { fmt.Fprintf(c.Out, format+"\n", args...) }

// Warn prints a warning.
func (c *Console) Warn(format string, args ...any) {
	fmt.Fprintf(c.Log, "warning: "+format+"\n", args...)
}

// SayUndo prints the command that reverses a change.
func (c *Console) SayUndo(words ...string) {
	if c.Yes {
		words = append(words, "--yes")
	}
	c.Say("To undo: %s", shell.Imapproxy(c.Path, words...))
}

// NewColumns returns a writer that aligns cells which are separated by tabs.
func (c *Console) NewColumns() *tabwriter.Writer { return tabwriter.NewWriter(c.Out, 0, 0, 2, ' ', 0) }

// FormatCount returns "1 route" or "2 routes".
func FormatCount[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	if strings.HasSuffix(noun, "x") {
		noun += "e"
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// FormatBytes returns a size such as "1.2 MB".
func FormatBytes(size int64) string { return humanize.Bytes(uint64(max(size, 0))) }

// JoinOrDash returns the cell for a list, which may be empty.
func JoinOrDash(words ...string) string { return cmp.Or(strings.Join(words, ", "), "-") }

// FormatError returns the text of err on one line.
func FormatError(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }

// ListNotes returns the notes on the state of b, such as "draining".
func ListNotes(table *routing.Table, b *routing.Backend) (words []string) {
	if pair := table.Pair(b.Name); pair != nil {
		words = append(words, fmt.Sprintf("standby %s (%s)", pair.Standby.Name, pair.CountBuckets()))
	}
	if b.Service != "" {
		words = append(words, "service "+b.Service)
	}
	if b.Down {
		words = append(words, "down")
	}
	if b.Drain {
		words = append(words, "draining")
	} else if b.HandedOver > 0 {
		words = append(words, fmt.Sprintf("handed-over:%d%%", b.HandedOver))
	}
	return words
}
