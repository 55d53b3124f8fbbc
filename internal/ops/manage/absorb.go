package manage

import (
	"context"
	"fmt"
	"io"

	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/routing/consul"
)

// maxWrittenRoutes bounds the keys that commands leave under routes/, all of which a proxy reads after each change.
const maxWrittenRoutes = 2000

// AbsorbExcessRoutes follows a command that has written a route. A failure changes no route, so it is only a warning in log.
func AbsorbExcessRoutes(ctx context.Context, store *consul.Store, log io.Writer) {
	absorbedCount, remainingCount, err := store.AbsorbExcess(ctx, maxWrittenRoutes)
	if err != nil {
		fmt.Fprintf(log, "warning: cannot absorb written routes; the next command that writes a route tries again: %v\n", err)
	} else if absorbedCount > 0 {
		fmt.Fprintf(log, "Absorbed %s. They are now imported routes, which route import can change or remove.\n", console.FormatCount(absorbedCount, "written route"))
	}
	if remainingCount > maxWrittenRoutes {
		fmt.Fprintf(log, "warning: %d keys under routes/ were not written by commands, and slow down each change; route import --absorb replaces them\n", remainingCount)
	}
}
