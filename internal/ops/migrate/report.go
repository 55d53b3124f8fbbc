package migrate

import (
	"bufio"
	"cmp"
	"context"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
)

// A report is the file with a row for each user. Its methods do nothing on nil.
type report struct {
	file *os.File
	w    *bufio.Writer
	csv  *csv.Writer // nil for JSON
	rows int
}

// createReport opens the file at once, so that a bad path is not found out after the work.
func createReport(path string) (*report, error) {
	if path == "" {
		return nil, nil
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, fmt.Errorf("--report: %w", err)
	}
	r := &report{file: file, w: bufio.NewWriter(file)}
	if strings.HasSuffix(strings.ToLower(path), ".json") {
		_ = r.w.WriteByte('[') // Flush reports a failure.
	} else {
		r.csv = csv.NewWriter(r.w)
		_ = r.csv.Write([]string{"name", "state", "destination", "messages", "bytes", "error", "warnings"})
	}
	return r, nil
}

func (r *report) add(row progress.Row) {
	switch row.Round = 0; {
	case r == nil:
	case r.csv != nil:
		_ = r.csv.Write([]string{
			inert(row.Name), row.State, row.Destination, strconv.FormatInt(row.Messages, 10), strconv.FormatInt(row.Bytes, 10),
			inert(row.Error), inert(strings.Join(row.Warnings, " / ")),
		})
	default:
		line, _ := json.Marshal(row) // Strings and numbers always marshal.
		if r.rows++; r.rows > 1 {
			_ = r.w.WriteByte(',')
		}
		_, _ = r.w.Write(append([]byte{'\n'}, line...))
	}
}

// formulaStart finds where a spreadsheet could begin a formula: at the start of a
// cell, or after a semicolon or tab, at which some programs split cells.
var formulaStart = regexp.MustCompile(`(^|[;\t\r\n])([\s"]*[=+@-])`)

// inert keeps a spreadsheet from running text that users have chosen.
func inert(text string) string { return formulaStart.ReplaceAllString(text, "$1'$2") }

func (r *report) close() error {
	if r == nil {
		return nil
	}
	if r.csv != nil {
		r.csv.Flush()
	} else {
		_, _ = r.w.WriteString("\n]\n")
	}
	if err := errors.Join(r.w.Flush(), r.file.Close()); err != nil {
		return fmt.Errorf("--report: %w", err)
	}
	return nil
}

// totals add up a migration's rows.
type totals struct {
	to              map[string]*progress.Counts
	waiting, failed int
	// failures are all those of a dry run, and otherwise the first.
	failures    []progress.Row
	allFailures bool
	// losses is the union of the failed rows' Losses.
	losses []string
}

const maxListed = 20

func (t *totals) add(row progress.Row) {
	switch row.State {
	case progress.Waiting:
		t.waiting++
	case progress.Failed:
		t.losses = slices.Compact(slices.Sorted(slices.Values(append(t.losses, row.Losses...))))
		if t.failed++; t.failed <= maxListed || t.allFailures {
			t.failures = append(t.failures, progress.Row{Name: row.Name, Error: row.Error})
		}
	default:
		c := cmp.Or(t.to[row.Destination], new(progress.Counts))
		c.Moved, c.Messages, c.Bytes = c.Moved+1, c.Messages+row.Messages, c.Bytes+row.Bytes
		t.to[row.Destination] = c
	}
}

// tally goes through the rows of all workers, a bucket at a time.
func (m *migration) tally(ctx context.Context, r *report) (*totals, error) {
	t := &totals{to: map[string]*progress.Counts{}}
	for number, items := range m.items {
		b, err := m.worker.Read(ctx, number)
		if err != nil {
			return nil, err
		}
		rows := b.Rows()
		for _, it := range items {
			if row, _ := b.Row(it.name.String()); row.State == "" && !b.IsDone() {
				rows = append(rows, progress.Row{Name: it.name.String(), State: progress.Waiting, Destination: it.destination})
			}
		}
		for _, row := range rows {
			t.add(row)
			r.add(row)
		}
	}
	return t, nil
}

func (t *totals) print(out io.Writer, moved, failed string) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s TO\tUSERS\tMESSAGES\tSIZE\n", strings.ToUpper(moved))
	for _, name := range slices.Sorted(maps.Keys(t.to)) {
		fmt.Fprintf(w, "%s\t%d\t%d\t%s\n", name, t.to[name].Moved, t.to[name].Messages, size(t.to[name].Bytes))
	}
	_ = w.Flush()
	slices.SortFunc(t.failures, func(a, b progress.Row) int { return cmp.Compare(a.Name, b.Name) })
	for _, row := range t.failures {
		fmt.Fprintf(out, "%s: %s: %s\n", failed, row.Name, row.Error)
	}
	if more := t.failed - len(t.failures); more > 0 {
		fmt.Fprintf(out, "%s: %d more, which --report lists.\n", failed, more)
	}
	if len(t.losses) > 0 {
		fmt.Fprintf(out, "To accept all these losses, pass --accept-loss %s\n", strings.Join(t.losses, ","))
	}
	if t.waiting > 0 {
		fmt.Fprintf(out, "Still to move: %d.\n", t.waiting)
	}
}

func size(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) }

func (t *totals) verdict(words string) error {
	if t.failed+t.waiting == 0 {
		return nil
	}
	return fmt.Errorf("%d %s", t.failed+t.waiting, words)
}
