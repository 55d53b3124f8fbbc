package limits

import (
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	// LogMessage is the message of the log entry for a refusal at a limit.
	LogMessage = "limit reached"
	// Each limit gets logBurst entries at once, and then one every logInterval.
	logBurst, logInterval = 5, 10 * time.Second
)

// A LogSampler limits the rate of log entries for each limit. The zero value is ready, and safe for concurrent use.
type LogSampler struct {
	mu       sync.Mutex
	limiters map[string]*rate.Limiter
}

// Allow reports whether to log that limit was reached.
func (s *LogSampler) Allow(limit string) bool {
	switch limit {
	case "pipeline", "list_cache", "backends_per_session", "side_idle_timeout", "share_wait", "autologout":
		return false // These refuse nothing.
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.limiters == nil {
		s.limiters = map[string]*rate.Limiter{}
	}
	if s.limiters[limit] == nil {
		s.limiters[limit] = rate.NewLimiter(rate.Every(logInterval), logBurst)
	}
	return s.limiters[limit].Allow()
}
