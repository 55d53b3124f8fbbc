package trace

import (
	"fmt"
	"slices"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// Tee returns a logger whose entries about a followed user also go to the trace, whatever the log's level.
func (h *Hub) Tee(log *zap.Logger) *zap.Logger {
	return log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core { return zapcore.NewTee(core, logCore{h}) }))
}

type logCore struct{ hub *Hub }

func (c logCore) Enabled(level zapcore.Level) bool {
	return level >= zap.DebugLevel && len(c.hub.all()) > 0
}
func (c logCore) With([]zap.Field) zapcore.Core { return c }
func (logCore) Sync() error                     { return nil }

func (c logCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if c.Enabled(entry.Level) {
		return checked.AddCore(entry, c)
	}
	return checked
}

func (c logCore) Write(entry zapcore.Entry, fields []zap.Field) error {
	at := slices.IndexFunc(fields, func(f zap.Field) bool { return f.Key == "user" })
	if at < 0 || !c.hub.Follows(fields[at].String) {
		return nil
	}
	e, values := Event{Text: entry.Message}, zapcore.NewMapObjectEncoder()
	for _, f := range fields {
		if f.AddTo(values); f.Key == "session" {
			e.Session = f.String
		} else if value, ok := values.Fields[f.Key]; ok && f.Key != "user" {
			e.Text += fmt.Sprintf("; %s: %v", f.Key, value)
		}
	}
	c.hub.emit(fields[at].String, e)
	return nil
}
