package backend

import (
	"bytes"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/health"
)

// A monitor measures the time from sending a command to the first response.
// So neither a large response nor a client that reads slowly adds to it.
type monitor struct {
	user, session string
	command       string // empty while no first response is awaited
	sentAt        time.Time
	isEnabled     bool
}

// Monitor makes the connection's commands count towards its backend's health and latency.
func (c *Conn) Monitor(user, session string) {
	c.monitor = monitor{user: user, session: session, isEnabled: c.member != nil}
}

// StartCommand records that the command name is being sent.
func (c *Conn) StartCommand(name string) {
	if c.monitor.isEnabled {
		c.monitor.command, c.monitor.sentAt = name, time.Now()
	}
}

// RecordResponse records that the server has sent a response.
func (c *Conn) RecordResponse() {
	name := c.monitor.command
	switch c.monitor.command = ""; name {
	case "", "LOGIN", "AUTHENTICATE": // A server delays the refusal of a login on purpose.
	case "CAPABILITY", "NAMESPACE", "ENABLE": // A server whose storage hangs may still answer these.
		c.recordLatency(name)
	default:
		c.recordLatency(name)
		c.member.breaker.RecordResponse()
	}
}

// parseCommandName returns the first word of a held command, or two for UID.
func parseCommandName(command []byte) string {
	rest := bytes.TrimPrefix(command, []byte("UID "))
	if i := bytes.IndexByte(rest, ' '); i >= 0 {
		command = command[:len(command)-len(rest)+i]
	}
	return strings.ToUpper(string(command))
}

// watchForStall reports a stall to the circuit breaker unless stop is called within health.StallTimeout of the command.
func (c *Conn) watchForStall() (stop func() bool) {
	m, user, sentAt := c.member, c.monitor.user, c.monitor.sentAt
	return time.AfterFunc(health.StallTimeout, func() { m.breaker.RecordStall(user, sentAt) }).Stop
}

func (c *Conn) mayStall() bool { return c.monitor.command != "" && !c.IsLongRunning }

func (c *Conn) recordTimeout(err error) {
	if c.mayStall() && errors.Is(err, os.ErrDeadlineExceeded) {
		c.member.breaker.RecordStall(c.monitor.user, c.monitor.sentAt)
	}
}

func (c *Conn) recordLatency(command string) {
	c.member.latency.Record(health.Sample{
		Session: c.monitor.session, User: c.monitor.user, Command: command, Latency: time.Since(c.monitor.sentAt), IsLongRunning: c.IsLongRunning,
	})
}
