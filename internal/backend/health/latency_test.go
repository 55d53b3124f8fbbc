package health

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
)

func TestSlowCommandLogIsBoundedAndSlownessExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		core, logs := observer.New(zap.InfoLevel)
		w := LatencyWindow{Backend: "mail1", Histogram: prometheus.ObserverFunc(func(float64) {})}
		for range 25 {
			w.Record(Sample{User: "alice", Command: "SELECT", Latency: 3 * time.Second})
		}
		for i := range 2 { // The second has no new samples.
			if !w.Evaluate(zap.New(core)) {
				t.Errorf("the backend is not slow at evaluation %d", i)
			}
		}
		if logs.FilterField(zap.String("user", "alice")).Len() != 10 || logs.FilterField(zap.Int64("count", 15)).Len() != 1 {
			t.Errorf("expected 10 slow commands and a count of 15 in %v", logs.All())
		}
		if time.Sleep(5 * time.Minute); w.Evaluate(zap.New(core)) {
			t.Error("the backend is slow after 5 minutes without a command")
		}
	})
}
