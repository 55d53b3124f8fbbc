package shares

import (
	"context"
	"maps"
	"slices"
	"time"
)

const (
	// writeTimeout bounds a write to the directory.
	writeTimeout = 2 * time.Second
	// spreadTime is how long a write is given to reach the other proxies.
	spreadTime = 500 * time.Millisecond
	// A grantee is written to the directory once in rewriteAfter, so that a
	// script which shares many mailboxes is not slowed. For a little longer than
	// that, readers expect more grants to follow.
	rewriteAfter, expectMoreFor = 10 * time.Second, 15 * time.Second
)

// A grant is the news that a grantee may have been given a right on a backend.
type grant struct {
	number  uint64 // in the directory
	arrived time.Time
	// settled is when a search must begin to see all that the grant stands for.
	settled time.Time
	// written is when this proxy last put it in the directory.
	written time.Time
	local   bool // made through this proxy
}

// A Writer adds grantees to a backend's record in the directory.
type Writer func(ctx context.Context, backend string, grantees ...string) error

// SetWriter makes later grants go to a directory too. It may be nil.
func (t *Tracker) SetWriter(write Writer) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.write, t.unwritable = write, false
}

// Load takes in the directory as it now is.
func (t *Tracker) Load(directory Directory) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for name := range directory {
		t.backend(name)
	}
	now := t.now()
	for name, b := range t.backends {
		record := directory[name]
		if record == nil {
			record = new(Record)
		}
		b.built = record.Built
		maps.DeleteFunc(b.grants, func(grantee string, g grant) bool {
			_, named := record.Grantees[grantee]
			return !named && (!g.local || g.settled.Before(b.built))
		})
		for grantee, number := range record.Grantees {
			switch g, known := b.grants[grantee]; {
			case number != 0 && number != g.number:
				g.number, g.arrived, g.settled = number, now, now.Add(expectMoreFor)
				b.grants[grantee] = g
			case !known:
				b.grants[grantee] = grant{arrived: now, settled: now}
			}
		}
	}
}

// Grant records that rights have been given on some backends. It returns once
// the other proxies have had time to hear of that. After an error only this
// proxy knows, and it stops trusting the directory to be complete.
func (t *Tracker) Grant(ctx context.Context, backends, grantees []string) (err error) {
	write, due := t.grantLocally(backends, grantees)
	if write == nil || len(due) == 0 {
		return nil
	}
	timed, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	for name, grantees := range due {
		if err = write(timed, name, grantees...); err != nil {
			break
		}
	}
	written := t.now()
	if err == nil {
		select {
		case <-time.After(t.spread):
		case <-ctx.Done():
		}
	}
	t.recordWritten(due, written, err == nil)
	return err
}

// grantLocally returns, by backend, the grantees that the directory must be told of.
func (t *Tracker) grantLocally(backends, grantees []string) (Writer, map[string][]string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, due := t.now(), map[string][]string{}
	for _, name := range backends {
		b := t.backend(name)
		for _, grantee := range grantees {
			if _, known := b.grants[grantee]; !known && b.localGrants() >= MaxGrants {
				grantee = Everyone
			}
			g := b.grants[grantee]
			if g.local, g.arrived = true, now; g.settled.Before(now) {
				g.settled = now
			}
			if b.grants[grantee] = g; now.Sub(g.written) >= rewriteAfter && !slices.Contains(due[name], grantee) {
				due[name] = append(due[name], grantee)
			}
		}
	}
	return t.write, due
}

func (t *Tracker) recordWritten(due map[string][]string, at time.Time, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.unwritable = !ok; !ok {
		return
	}
	for name, grantees := range due {
		for _, grantee := range grantees {
			g := t.backends[name].grants[grantee]
			g.written = at
			t.backends[name].grants[grantee] = g
		}
	}
}

func (b *backend) localGrants() (count int) {
	for _, g := range b.grants {
		if g.local {
			count++
		}
	}
	return count
}
