package migrate

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

const (
	// maxTries bounds the tries of one user in a run. The pause before each is three times the last.
	maxTries   = 3
	firstPause = time.Second
	// reservedTimeout outlasts the reservation of a move whose worker has died.
	reservedTimeout = 45 * time.Second
	// maxText bounds an error or a warning in a row, and maxWarnings a row's warnings.
	maxText     = 500
	maxWarnings = 5
)

func (m *migration) moveWithRetries(ctx context.Context, it item) (progress.Row, error) {
	options := m.Move
	options.Name, options.Backend, options.From, options.SweepOnly = it.name.String(), it.destination, m.From, it.sweepOnly
	options.Out, options.Log, options.Table = io.Discard, io.Discard, m.table
	if it.name.Owner() != "" {
		options.SourceUser, options.DestinationUser = "", ""
	}
	row := progress.Row{Name: options.Name, Destination: it.destination}
	for began, tries, pause := time.Now(), 1, firstPause; ; {
		result, err := m.cluster.Move(control.WithUpcoming(ctx, it.upcoming), &options)
		if result.Messages > 0 {
			row.Messages, row.Bytes = result.Messages, result.Bytes
		}
		row.Warnings = append(row.Warnings, result.Warnings...)
		switch {
		case ctx.Err() == nil && errors.Is(err, consul.ErrReserved) && time.Since(began) < reservedTimeout:
			consulkv.Sleep(ctx, firstPause)
		case ctx.Err() == nil && isTransient(err) && tries < maxTries:
			consulkv.Sleep(ctx, pause)
			tries, pause = tries+1, 3*pause
		default:
			return m.finishRow(row, it, err), err
		}
	}
}

func (m *migration) finishRow(row progress.Row, it item, err error) progress.Row {
	if row.State = progress.Moved; err != nil {
		text, _, _ := strings.Cut(err.Error(), "\nThe route is unchanged")
		row.State, row.Error = progress.Failed, shorten(strings.TrimPrefix(text, row.Name+": "))
	}
	if loss, ok := errors.AsType[*move.LossError](err); ok {
		row.Losses = strings.Split(move.FormatLossKinds(loss.Kinds), ",")
	}
	slices.Sort(row.Warnings)
	row.Warnings = slices.Compact(row.Warnings)
	m.warnings.add(m.bar, it.name, row.Warnings)
	if len(row.Warnings) > maxWarnings {
		row.Warnings = append(row.Warnings[:maxWarnings], "and more")
	}
	for i, text := range row.Warnings {
		row.Warnings[i] = shorten(text)
	}
	return row
}

func shorten(text string) string {
	if text = strings.Join(strings.Fields(strings.ReplaceAll(text, "\n", ". ")), " "); len(text) > maxText {
		text = strings.ToValidUTF8(text[:maxText/3]+"..."+text[len(text)-2*maxText/3:], "") // The cause and the remedy come last.
	}
	return text
}

// isTransient reports whether the same move may well succeed in a moment.
func isTransient(err error) bool {
	if status, refused := errors.AsType[wire.Status](err); refused {
		return slices.Contains([]string{"UNAVAILABLE", "INUSE", "LIMIT", "SERVERBUG"}, status.Code)
	}
	if errors.As(err, new(*backend.LimitError)) {
		return true
	}
	return errors.As(err, new(*backend.Error)) && !errors.As(err, new(*master.LoginError)) || errors.As(err, new(*consul.UnconfirmedError)) ||
		errors.Is(err, consul.ErrHoldExpired) || errors.Is(err, consulkv.ErrConflict) || errors.Is(err, move.ErrLongHold) ||
		errors.Is(err, mailsync.ErrConflict) || errors.Is(err, consulkv.ErrLeaseExpired) || errors.Is(err, context.DeadlineExceeded)
}
