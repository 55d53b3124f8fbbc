package routefile

import (
	"bufio"
	"io"
	"strings"

	"github.com/imapproxy/imapproxy/routing"
)

// Write writes routes as CSV that Read turns back into the same routes. It
// leaves out the last two columns if no route needs them.
func Write(w io.Writer, routes []routing.Entry) error {
	width := modeColumn + 1
	for _, e := range routes {
		if e.Spec.Mount != "" || len(Options(e.Spec)) > 0 {
			width = columns
			break
		}
	}
	out := bufio.NewWriter(w)
	var row [columns]string
	for column := range columns {
		row[column] = titles[column][0]
	}
	writeRow(out, row[:width])
	for _, e := range routes {
		row = [columns]string{e.Key.String(), strings.Join(e.Spec.Names(), " "), string(e.Spec.Mode), e.Spec.Mount, strings.Join(Options(e.Spec), " ")}
		writeRow(out, row[:width])
	}
	return out.Flush()
}

// Options returns the words of a route's options column.
func Options(s *routing.Spec) []string {
	var options []string
	if len(s.Pool) > 0 {
		options = append(options, "pool")
	}
	if s.Replicated {
		options = append(options, "replicated")
	}
	if s.LoginReferral {
		options = append(options, "login_referral")
	}
	return options
}

// writeRow also quotes a cell that ends in a space, which encoding/csv does not.
func writeRow(out *bufio.Writer, row []string) {
	for i, cell := range row {
		if strings.ContainsAny(cell, `",`) || strings.TrimSpace(cell) != cell {
			row[i] = `"` + strings.ReplaceAll(cell, `"`, `""`) + `"`
		}
	}
	_, _ = out.WriteString(strings.Join(row, ",") + "\n") // Flush reports a failure.
}
