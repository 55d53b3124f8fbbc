package control

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"time"
)

const (
	// readAheadUsers is for how many upcoming users one request repeats a call.
	readAheadUsers = 50
	// readAheadTTL is how old a reply may be when it is used.
	readAheadTTL = 10 * time.Second
)

type upcomingKey struct{}

// WithUpcoming names the logins about which the same questions will be asked next, in order. A [Doveadm]
// with a [Cache] then asks for several at once. That may create their directories, as a login would.
func WithUpcoming(ctx context.Context, logins []string) context.Context {
	return context.WithValue(ctx, upcomingKey{}, logins[:min(len(logins), readAheadUsers)])
}

// An earlyReply is the result of a call that was made before it was needed. It is used once, so a repeated call is always current.
type earlyReply struct {
	callResult
	requestedAt time.Time
}

func newCallKey[P any](d *Doveadm, command string, parameters P) cacheKey {
	encoded, _ := json.Marshal(parameters) // They are strings.
	return cacheKey{d.url, command + string(encoded)}
}

// peekEarlyReply returns an early reply without using it up. d.cache.earlyMu must be held.
func peekEarlyReply[P any](d *Doveadm, command string, parameters P) (callResult, bool) {
	reply, exists := d.cache.early[newCallKey(d, command, parameters)]
	return reply.callResult, exists && time.Since(reply.requestedAt) < readAheadTTL
}

// callAhead makes a call that changes nothing. Unless it has an early reply, it adds to its request
// the call of each upcoming login for which predict returns one. predict may call peekEarlyReply.
func callAhead[P any](ctx context.Context, d *Doveadm, command string, parameters P, predict func(login string) (P, bool)) callResult {
	upcoming, isAnnounced := ctx.Value(upcomingKey{}).([]string)
	if isAnnounced && d.cache != nil {
		if result, ok := readAhead(ctx, d, command, parameters, upcoming, predict); ok {
			return result
		}
	}
	return call(ctx, d, command, parameters)
}

// readAhead reports false after a failure that another user's call may have caused.
func readAhead[P any](ctx context.Context, d *Doveadm, command string, parameters P, upcoming []string, predict func(string) (P, bool)) (callResult, bool) {
	c, key := d.cache, newCallKey(d, command, parameters)
	c.earlyMu.Lock() // It is held during the request, whose replies the other callers are likely to need.
	defer c.earlyMu.Unlock()
	if result, exists := peekEarlyReply(d, command, parameters); exists {
		delete(c.early, key)
		return result, true
	}
	if c.early == nil {
		c.early = map[cacheKey]earlyReply{}
	}
	maps.DeleteFunc(c.early, func(_ cacheKey, r earlyReply) bool { return time.Since(r.requestedAt) >= readAheadTTL })
	calls := []P{parameters}
	for _, login := range upcoming {
		if p, ok := predict(login); ok && login != "" && !isPattern(login) && newCallKey(d, command, p) != key {
			if _, exists := peekEarlyReply(d, command, p); !exists {
				calls = append(calls, p)
			}
		}
	}
	requestedAt := time.Now()
	results, err := tryEach(ctx, d, command, calls...)
	if err != nil {
		return callResult{err: err}, len(calls) == 1
	}
	for i, result := range results {
		if i > 0 && (result.err == nil || errors.Is(result.err, ErrNotFound) || errors.Is(result.err, errUnknownCommand)) {
			c.early[newCallKey(d, command, calls[i])] = earlyReply{result, requestedAt}
		}
	}
	return results[0], true
}
