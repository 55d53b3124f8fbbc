package bench

import (
	"flag"
	"fmt"
	"html"
	"os"
	"strings"
	"testing"
)

var chartFile = flag.String("chart", "", "an SVG file in which to draw the ratios to nginx")

var chartLabels = map[string]string{
	"BenchmarkQuiet/fetch":     "FETCH from a quiet session",
	"BenchmarkQuiet/idle-push": "new mail in IDLE",
	"BenchmarkCPU/login":       "connect, LOGIN, LOGOUT",
	"BenchmarkCPU/small-fetch": "FETCH from a busy session",
	"BenchmarkCPU/fetch-1MB":   "FETCH of 1 MB",
	"BenchmarkCPU/append-1MB":  "APPEND of 1 MB",
	"BenchmarkCPU/flags-10000": "FETCH FLAGS of 10,000",
	"BenchmarkIdle/5000":       "memory of a session",
}

type bar struct {
	label  string
	secure bool
	ratio  float64
}

var bars []bar

// addToChart draws the chart anew with a benchmark's ratio, if it is one of those that are charted.
func addToChart(b *testing.B, ratio float64) {
	b.Helper()
	name, secure := strings.CutSuffix(b.Name(), "/tls")
	label := chartLabels[strings.TrimSuffix(name, "/plain")]
	if *chartFile == "" || label == "" {
		return
	}
	bars = append(bars, bar{label, secure, ratio})
	const left, top, unit, row, longest = 250, 44, 240, 20, 1.9
	var svg strings.Builder
	height := top + row*len(bars) + 10
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="760" height="%d" font-family="sans-serif" font-size="13">`+"\n", height)
	svg.WriteString(`<rect width="100%" height="100%" fill="white"/><text x="10" y="20" font-weight="bold">imapproxy's cost over nginx's. Shorter is better.</text>` + "\n")
	for i, bar := range bars {
		y, width := top+row*i, min(bar.ratio, longest)*unit
		label, color := bar.label+", plain", "#7aa6d6"
		if bar.secure {
			label, color = bar.label+", TLS", "#2b5f9e"
		}
		fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text>`, left-8, y+12, html.EscapeString(label))
		fmt.Fprintf(&svg, `<rect x="%d" y="%d" width="%.0f" height="15" fill="%s"/><text x="%.0f" y="%d">%.2f</text>`+"\n", left, y, width, color, left+width+5, y+12, bar.ratio)
	}
	fmt.Fprintf(&svg, `<path d="M%d %dV%d" stroke="#b33" stroke-dasharray="3"/><text x="%[1]d" y="%[4]d" text-anchor="middle" fill="#b33">nginx</text>`+"\n</svg>\n", left+unit, top-4, height-6, top-8)
	if err := os.WriteFile(*chartFile, []byte(svg.String()), 0o600); err != nil {
		b.Fatal(err)
	}
}
