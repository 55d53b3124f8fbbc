package daemon

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/cloudflare/tableflip"
	"github.com/prometheus/client_golang/prometheus"
	model "github.com/prometheus/client_model/go"
)

// After an upgrade only the newest process answers for the metrics, while older
// ones still have sessions. All generations inherit one pair of datagram sockets.
// Each older process sends its gauges and the increments of its counters, and the newest adds them to its own.

const (
	reportInterval = 250 * time.Millisecond
	// reportLifetime is how long the last report of a process that was killed still counts.
	reportLifetime = 5 * time.Second
	maxReport      = 128 << 10
	// maxIncrements keeps a report under maxReport. The other series follow in the next one.
	maxIncrements = 128
)

var summedGauges = []string{"imapproxy_sessions", "imapproxy_protocol_sessions", "imapproxy_backend_connections"}

// A gaugeReport is one process's gauges, by name and labels.
type gaugeReport struct {
	PID    int
	Values map[string]float64
	// Increments are those since the last report that was sent.
	Increments seriesSet
	received   time.Time
}

type predecessors struct {
	in, out net.Conn

	mu      sync.Mutex
	reports map[int]gaugeReport
	totals  seriesSet // of all increments
}

// openPredecessors inherits the sockets, or makes them.
func openPredecessors(shared *tableflip.Fds) (*predecessors, error) {
	names, conns := [2]string{"gauges-in", "gauges-out"}, [2]net.Conn{}
	var fds [2]int
	for i, name := range names {
		file, err := shared.File(name)
		if err == nil && file == nil {
			if i == 0 {
				fds, err = socketPair()
			}
			if err == nil {
				file = os.NewFile(uintptr(fds[i]), name)
				err = shared.AddFile(name, file)
			}
		}
		if err == nil {
			conns[i], err = net.FileConn(file)
			_ = file.Close()
		}
		if err != nil {
			return nil, fmt.Errorf("the sockets that count an older process's sessions: %w", err)
		}
	}
	return &predecessors{in: conns[0], out: conns[1], reports: map[int]gaugeReport{}, totals: seriesSet{}}, nil
}

func socketPair() (fds [2]int, err error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	if fds, err = syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_DGRAM, 0); err == nil {
		for _, fd := range fds {
			syscall.CloseOnExec(fd)
			_ = syscall.SetNonblock(fd, true)
		}
	}
	return fds, err
}

// listen takes reports until stopListening.
func (p *predecessors) listen() {
	for buffer := make([]byte, maxReport); ; {
		n, err := p.in.Read(buffer)
		if err != nil {
			return
		}
		if r := (gaugeReport{received: time.Now()}); json.Unmarshal(buffer[:n], &r) == nil {
			p.mu.Lock()
			p.reports[r.PID] = r
			p.totals.accumulate(r.Increments)
			p.mu.Unlock()
		}
	}
}

func (p *predecessors) stopListening() { _ = p.in.Close() }

// report sends this process's own metrics until ctx ends, and then says that no session is left.
// It sends what counters have gained over reported, which it updates.
func (p *predecessors) report(ctx context.Context, own prometheus.Gatherer, reported seriesSet) {
	for last := false; !last; {
		r := gaugeReport{PID: os.Getpid(), Values: map[string]float64{}}
		last = ctx.Err() != nil
		families, _ := own.Gather()
		if r.Increments = collectSeries(families).subtract(reported, maxIncrements); !last {
			eachSummed(families, func(key string, g *model.Gauge) { r.Values[key] = g.GetValue() })
		}
		text, _ := json.Marshal(r)
		_ = p.out.SetWriteDeadline(time.Now().Add(reportInterval)) // A successor that has stalled must not block this process.
		if _, err := p.out.Write(text); err == nil {
			reported.accumulate(r.Increments)
		}
		select {
		case <-ctx.Done():
		case <-time.After(reportInterval):
		}
	}
}

func (p *predecessors) addTo(families []*model.MetricFamily) []*model.MetricFamily {
	p.mu.Lock()
	defer p.mu.Unlock()
	for pid, r := range p.reports {
		if time.Since(r.received) > reportLifetime {
			delete(p.reports, pid)
			continue
		}
		eachSummed(families, func(key string, g *model.Gauge) { g.Value = new(g.GetValue() + r.Values[key]) })
	}
	if len(p.totals) == 0 {
		return families
	}
	return p.totals.addTo(families)
}

func eachSummed(families []*model.MetricFamily, each func(key string, g *model.Gauge)) {
	for _, family := range families {
		if !slices.Contains(summedGauges, family.GetName()) {
			continue
		}
		for _, metric := range family.GetMetric() {
			each(formatSeriesKey(family, metric), metric.GetGauge())
		}
	}
}
