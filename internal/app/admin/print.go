package admin

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
)

// PrintSessions writes sessions as a table for a terminal.
func PrintSessions(w io.Writer, sessions []Session, now time.Time) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "ID\tUSER\tCLIENT\tTLS\tBACKENDS\tAGE\tIN\tOUT\tSELECTED\tPROXY")
	for _, s := range sessions {
		secured := "no"
		if s.TLS {
			secured = "yes"
		}
		if s.Protocol != "" && s.Protocol != "imap" { // These select nothing.
			s.Selected = "(" + s.Protocol + ")"
		}
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%d\t%d\t%s\t%s\n",
			cell(s.ID), cell(s.User), cell(s.Client), secured, cell(strings.Join(s.Backends, ",")),
			max(0, now.Sub(s.Started).Truncate(time.Second)), s.BytesIn, s.BytesOut, cell(s.Selected), cell(s.Proxy))
	}
	return table.Flush()
}

// cell quotes text that a terminal would act on, or that would read as two columns.
func cell(text string) string {
	if text == "" {
		return "-"
	}
	if quoted := strconv.Quote(text); quoted != `"`+text+`"` || strings.Contains(text, " ") {
		return quoted
	}
	return text
}
