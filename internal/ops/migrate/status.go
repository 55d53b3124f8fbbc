package migrate

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
	"github.com/imapproxy/imapproxy/internal/ops/move/imapenv"
	"github.com/imapproxy/imapproxy/routing"
)

// PrintStatus prints every migration of the cluster whose configuration is at path.
func PrintStatus(ctx context.Context, path string, out io.Writer, asJSON bool) error {
	cluster, err := imapenv.Open(path, "a migration")
	if err != nil {
		return err
	}
	defer cluster.Close()
	all, err := progress.All(ctx, cluster.Store.KV())
	switch {
	case err != nil:
		return err
	case asJSON:
		return json.NewEncoder(out).Encode(all)
	case len(all) == 0:
		fmt.Fprintln(out, "There is no migration.")
	}
	for _, s := range all {
		fmt.Fprintf(out, "%s to %s: %s\n", s.From, strings.Join(s.To, ", "), describe(s))
		for _, worker := range s.Workers {
			fmt.Fprintf(out, "  at work: %s\n", worker)
		}
		if len(s.Workers) == 0 && s.Waiting+s.Failed > 0 {
			fmt.Fprintln(out, "  Nobody is at work on it. Run the same command again to go on.")
		}
		for _, row := range s.Failures {
			fmt.Fprintf(out, "  failed: %s: %s\n", row.Name, row.Error)
		}
	}
	return nil
}

func describe(s *progress.Status) string {
	text := fmt.Sprintf("%d of %d moved, %d failed, %s", s.Moved, s.Total, s.Failed, size(s.Bytes))
	if s.PerMinute > 0 && s.Waiting > 0 {
		text += fmt.Sprintf(", %.0f a minute, %s left", s.PerMinute, time.Duration(s.SecondsLeft)*time.Second)
	}
	return text
}

// Forget deletes the progress of the migration from a backend.
func Forget(ctx context.Context, path, source string, out io.Writer) error {
	if err := routing.CheckBackendName(source); err != nil {
		return err
	}
	cluster, err := imapenv.Open(path, "a migration")
	if err != nil {
		return err
	}
	defer cluster.Close()
	if err := progress.Forget(ctx, cluster.Store.KV(), source); err != nil {
		return err
	}
	fmt.Fprintf(out, "Forgot the migration from %s. No route was changed.\n", source)
	return nil
}
