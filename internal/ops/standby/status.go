package standby

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/replicate"
	"github.com/imapproxy/imapproxy/routing"
)

// maxListed limits the users whom the text of a status names. Its JSON names all.
const maxListed = 50

// ShowStatus prints the state of each selected pair. It fails unless all are in sync.
func ShowStatus(ctx context.Context, c *console.Console, primaries []string, asJSON bool) error {
	return withService(ctx, c, primaries, nil, func(service *replicate.Service, pairs []*routing.Pair) (err error) {
		statuses, behind := []replicate.PairStatus{}, []string(nil)
		for _, pair := range pairs {
			if statuses = append(statuses, service.ReadStatus(ctx, pair)); pair.CountBuckets().InSync < routing.Buckets {
				behind = append(behind, pair.Primary.Name)
			}
		}
		switch {
		case asJSON:
			err = json.NewEncoder(c.Out).Encode(statuses)
		case len(pairs) == 0:
			c.Say("No backend has a standby.")
		default:
			err = printStatuses(c, statuses)
		}
		if err == nil && behind != nil {
			err = fmt.Errorf("some mail of %s has no second copy", strings.Join(behind, ", "))
		}
		return err
	})
}

func printStatuses(c *console.Console, statuses []replicate.PairStatus) error {
	w := c.NewColumns()
	fmt.Fprintln(w, "PRIMARY\tSTANDBY\tSTATE\tLAG\tREPLICATOR")
	for _, s := range statuses {
		lag := "-"
		if s.Status != nil {
			lag = fmt.Sprintf("%.1fs", s.LagSeconds)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", s.Primary, s.Standby, s.Buckets, lag, cmp.Or(s.Replicator, "none"))
	}
	if err := w.Flush(); err != nil {
		return err
	}
	for _, s := range statuses {
		for _, u := range s.OutOfSync[:min(len(s.OutOfSync), maxListed)] {
			c.Say("OUT OF SYNC  %s: %s", u.Name, u.Reason)
		}
		if more := len(s.OutOfSync) - maxListed; more > 0 {
			c.Say("and %d more on %s, whom --json lists", more, s.Primary)
		}
		for _, problem := range s.Problems {
			c.Warn("%s", problem)
		}
	}
	return nil
}
