// Package sessionlog writes log entries that identify a session, in any protocol.
package sessionlog

import (
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/imapproxy/imapproxy/internal/netio"
)

// A Logger adds a session's fields to each entry when it is written. A derived
// zap.Logger would be a large part of an idle session's memory.
type Logger struct {
	Base *zap.Logger
	// Parker, if set, is detached from its event loop before a write, which may block.
	Parker *netio.Parker
	// Protocol and User are omitted while they are empty.
	Session, Protocol, Client, User string
}

// Write logs an entry at level.
func (l *Logger) Write(level zapcore.Level, message string, fields ...zap.Field) {
	entry := l.Base.Check(level, message)
	if entry == nil {
		return
	}
	if l.Parker != nil {
		l.Parker.Detach()
	}
	all := append(make([]zap.Field, 0, 4+len(fields)), zap.String("session", l.Session))
	if l.Protocol != "" {
		all = append(all, zap.String("protocol", l.Protocol))
	}
	if all = append(all, zap.String("client", l.Client)); l.User != "" {
		all = append(all, zap.String("user", l.User))
	}
	entry.Write(append(all, fields...)...)
}

// Warn logs a problem that an operator should know of.
func (l *Logger) Warn(message string, fields ...zap.Field) {
	l.Write(zap.WarnLevel, message, fields...)
}
