package bench

import (
	"fmt"
	"math"
	"os"
	"slices"
	"testing"
	"text/tabwriter"
)

// samples are each contestant's figures, one for each round.
type samples map[string][]float64

func (s samples) add(name string, value float64) { s[name] = append(s[name], value) }

func (s samples) median(name string) float64 {
	sorted := slices.Sorted(slices.Values(s[name]))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func (s samples) spread(name string) string {
	return fmt.Sprintf("%.1f to %.1f", slices.Min(s[name]), slices.Max(s[name]))
}

type column struct {
	title string
	samples
}

// report prints medians, and each peer's ratio to the better IMAP proxy of the others.
func report(b *testing.B, title string, cost samples, more ...column) {
	b.Helper()
	best := math.Inf(1)
	for _, rival := range []string{nginx, nginxLarge, dovecot} {
		if cost[rival] != nil {
			best = min(best, cost.median(rival))
		}
	}
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', tabwriter.AlignRight)
	fmt.Fprintf(w, "\n%s\n\t%s\tspread\tratio\t", b.Name(), title)
	for _, c := range more {
		fmt.Fprintf(w, "%s\t", c.title)
	}
	for _, name := range peerNames() {
		if cost[name] == nil {
			continue
		}
		fmt.Fprintf(w, "\n%s\t%.1f\t%s\t%.2f\t", name, cost.median(name), cost.spread(name), cost.median(name)/best)
		for _, c := range more {
			fmt.Fprintf(w, "%.0f\t", c.median(name))
		}
	}
	fmt.Fprintln(w)
	if err := w.Flush(); err != nil {
		b.Fatal(err)
	}
	b.ReportMetric(0, "ns/op")
	if cost[ours] != nil {
		b.ReportMetric(cost.median(ours)/best, "ratio")
		addToChart(b, cost.median(ours)/best)
	}
}
