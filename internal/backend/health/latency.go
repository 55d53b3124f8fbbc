package health

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
)

const (
	// slowLatency is the time to a first response from which a command is slow.
	slowLatency = time.Second
	// A backend is slow if one in slowRatio of at least minLatencySamples commands is.
	slowRatio, minLatencySamples = 4, 5
	// slowExpiry is how long a backend stays slow without a slow command.
	slowExpiry = 5 * time.Minute
	// maxSlowCommands limits the slow commands that are logged for one backend in one health interval.
	maxSlowCommands = 10
)

// A Sample is one command's time to its first response.
type Sample struct {
	Session, User, Command string
	Latency                time.Duration
	// IsLongRunning is set if the command may work through a whole mailbox. It is then only logged.
	IsLongRunning bool
}

// A LatencyWindow holds one backend's samples since the last evaluation.
type LatencyWindow struct {
	Backend   string
	Histogram prometheus.Observer

	sampleCount atomic.Int64

	mu                      sync.Mutex
	slowCount, omittedCount int64
	lastSlowAt              time.Time
	isSlow                  bool
	unlogged                []Sample
}

// Record adds a sample. It does not write the log, since its caller may be an event loop.
func (w *LatencyWindow) Record(sample Sample) {
	if !sample.IsLongRunning {
		w.Histogram.Observe(sample.Latency.Seconds())
		w.sampleCount.Add(1)
	}
	if sample.Latency < slowLatency {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !sample.IsLongRunning {
		w.slowCount, w.lastSlowAt = w.slowCount+1, time.Now()
	}
	if len(w.unlogged) < maxSlowCommands {
		w.unlogged = append(w.unlogged, sample)
	} else {
		w.omittedCount++
	}
}

// Evaluate reports whether the backend is slow, and logs the slow commands since its last call.
func (w *LatencyWindow) Evaluate(log *zap.Logger) (isSlow bool) {
	w.mu.Lock()
	wasSlow, unlogged, omittedCount := w.isSlow, w.unlogged, w.omittedCount
	if count := w.sampleCount.Load(); count >= minLatencySamples {
		w.isSlow, w.slowCount = w.slowCount*slowRatio >= count, 0
		w.sampleCount.Add(-count)
	}
	isSlow = w.isSlow && time.Since(w.lastSlowAt) < slowExpiry
	w.isSlow, w.unlogged, w.omittedCount = isSlow, nil, 0
	w.mu.Unlock()

	backend := zap.String("backend", w.Backend)
	for _, s := range unlogged {
		log.Warn("slow command", zap.String("session", s.Session), zap.String("user", s.User), backend, zap.String("command", s.Command), zap.Duration("latency", s.Latency))
	}
	if omittedCount > 0 {
		log.Warn("further slow commands were not logged", backend, zap.Int64("count", omittedCount))
	}
	if isSlow && !wasSlow {
		log.Warn("backend is slow", backend)
	} else if wasSlow && !isSlow {
		log.Info("backend is no longer slow", backend)
	}
	return isSlow
}
