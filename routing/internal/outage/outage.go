// Package outage paces the retries of a loop that follows Consul.
package outage

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// The limits of the delay before a retry.
const (
	MinBackoff = 100 * time.Millisecond
	MaxBackoff = time.Second
)

// A Pacer paces the retries of one loop, and logs each cause once.
type Pacer struct {
	Logger *zap.Logger
	// Failed, if set, is called after each failure.
	Failed func()

	cause   string
	backoff time.Duration
}

// Record reports whether an attempt failed, and then has waited for the next.
func (o *Pacer) Record(ctx context.Context, err error) (failed bool) {
	if ctx.Err() != nil {
		return true
	}
	if err == nil {
		if o.cause != "" {
			o.Logger.Info("following Consul again")
		}
		o.cause, o.backoff = "", 0
		return false
	}
	Notify(o.Failed)
	if err.Error() != o.cause {
		o.cause = err.Error()
		o.Logger.Error("cannot follow Consul; the last table, if any, stays in force", zap.Error(err))
	}
	o.backoff = min(max(2*o.backoff, MinBackoff), MaxBackoff)
	jitter := time.Duration(time.Now().UnixNano()) % (o.backoff / 2) // The clock is random enough, and can be faked.
	consulkv.Sleep(ctx, o.backoff/2+jitter)
	return true
}

// Notify calls a callback, unless it is nil.
func Notify(callback func()) {
	if callback != nil {
		callback()
	}
}
