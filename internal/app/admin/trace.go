package admin

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// How long a trace lasts.
const (
	DefaultTrace = 5 * time.Minute
	maxTrace     = 24 * time.Hour
)

// A traceEvent is one line of the response to GET trace.
type traceEvent struct {
	Time    time.Time `json:"time"`
	Session string    `json:"session"`
	// From and To are "client", "proxy" or a backend's name. Both are empty for a log entry.
	From string `json:"from,omitempty"`
	To   string `json:"to,omitempty"`
	Text string `json:"text"`
}

// trace streams one user's events, a line of JSON each.
func (s *server) trace(w http.ResponseWriter, r *http.Request) {
	logins, length, err := s.parseTraceQuery(r)
	if err != nil {
		writeError(w, err)
		return
	}
	f, err := s.Proxy.Traces().Follow(logins...)
	if err != nil {
		writeError(w, refuse(http.StatusTooManyRequests, "%v", err))
		return
	}
	defer s.Proxy.Traces().Unfollow(f)
	control, out := startStream(w)
	end := time.After(length)
	for e := (traceEvent{Time: time.Now().UTC(), Text: "the trace has begun"}); ; {
		_ = control.SetWriteDeadline(time.Now().Add(writeTimeout))
		if lost := f.Lost.Swap(0); lost > 0 {
			_ = out.Encode(traceEvent{Time: e.Time, Text: fmt.Sprintf("%d lines came too fast, and are lost", lost)})
		}
		if out.Encode(e) != nil || len(f.Events) == 0 && control.Flush() != nil {
			return
		}
		select {
		case next := <-f.Events:
			e = traceEvent(next)
			continue
		case <-end:
		case <-s.Stopping:
		case <-r.Context().Done():
		}
		_ = control.SetWriteDeadline(time.Now().Add(writeTimeout))
		return
	}
}

// parseTraceQuery returns the login names of the user to trace, and the duration.
func (s *server) parseTraceQuery(r *http.Request) ([]string, time.Duration, error) {
	table, err := s.table()
	if err := cmp.Or(checkQuery(r.URL.RawQuery, []string{"user", "for"}), err); err != nil {
		return nil, 0, err
	}
	domain := table.Settings().Login.DefaultDomain
	user, err := namespace.NormalizeUser(strings.TrimPrefix(r.URL.Query().Get("user"), "user/"), domain)
	if err != nil {
		return nil, 0, refuse(http.StatusBadRequest, "user: %v", err)
	}
	length, err := time.ParseDuration(cmp.Or(r.URL.Query().Get("for"), DefaultTrace.String()))
	if err != nil || length <= 0 || length > maxTrace {
		return nil, 0, refuse(http.StatusBadRequest, "for: must be a time such as 10m, up to %s", maxTrace)
	}
	return []string{user, user + "@" + domain}, length, nil
}

// streamTrace passes one user's events to emit until length has passed, or ctx ends.
func (c *Client) streamTrace(ctx context.Context, user string, length time.Duration, emit func(traceEvent)) error {
	streaming := *c
	streaming.http = &http.Client{Timeout: length + writeTimeout, Transport: c.http.Transport, CheckRedirect: c.http.CheckRedirect}
	response, err := streaming.send(ctx, http.MethodGet, "trace", url.Values{"user": {user}, "for": {length.String()}})
	if err != nil {
		return err
	}
	defer response.Body.Close()
	lines := bufio.NewScanner(response.Body)
	for lines.Scan() {
		var e traceEvent
		if err := json.Unmarshal(lines.Bytes(), &e); err != nil {
			return errors.New("the proxy does not answer as imapproxy's API does")
		}
		emit(e)
	}
	if ctx.Err() != nil {
		return nil
	}
	return lines.Err()
}

func (e traceEvent) print(out io.Writer) {
	where := "--"
	if e.From != "" {
		where = e.From + " > " + e.To + ":"
	}
	fmt.Fprintln(out, e.Time.Local().Format("15:04:05.000"), cmp.Or(e.Session, "-"), where, strings.Map(printable, e.Text))
}

// printable keeps a user's text from steering the operator's terminal.
func printable(r rune) rune {
	if unicode.IsPrint(r) {
		return r
	}
	return unicode.ReplacementChar
}
