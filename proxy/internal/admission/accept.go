package admission

import (
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"go.uber.org/zap"
)

const (
	// acceptPause is how long Accept waits after a failure.
	acceptPause = 50 * time.Millisecond
	// acceptWarningInterval keeps a lasting failure from flooding the log.
	acceptWarningInterval = 10 * time.Second
	// rejectTimeout bounds the write that tells a client that there is no room.
	rejectTimeout = 50 * time.Millisecond
)

// Accept hands each client of ln to serve, until ln is closed. While the
// process has no descriptor left, it hands them to reject, which must close
// them. Neither function may block for long.
func (g *Limiter) Accept(ln net.Listener, log *zap.Logger, serve, reject func(net.Conn)) {
	// Without a descriptor to spare, a client could not even be turned away.
	spare := openSpareDescriptor()
	defer func() { _ = spare.Close() }()
	var warned time.Time
	for {
		nc, err := ln.Accept()
		switch {
		case err == nil:
			serve(nc)
		case errors.Is(err, net.ErrClosed):
			return
		case spare != nil && IsOutOfDescriptors(err):
			spare = g.acceptWith(spare, ln, serve, reject)
		default:
			if time.Since(warned) > acceptWarningInterval {
				log.Warn("cannot accept a client", zap.Error(err))
				warned = time.Now()
			}
			time.Sleep(acceptPause)
			if spare == nil {
				spare = openSpareDescriptor()
			}
		}
	}
}

// IsOutOfDescriptors reports whether an error comes from the limit on open files.
func IsOutOfDescriptors(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// openSpareDescriptor returns nil if there is none to be had.
func openSpareDescriptor() *os.File {
	spare, _ := os.Open(os.DevNull)
	return spare
}

// acceptWith gives up the spare descriptor for the next client, and returns a new one.
func (g *Limiter) acceptWith(spare *os.File, ln net.Listener, serve, reject func(net.Conn)) *os.File {
	_ = spare.Close()
	nc, err := ln.Accept()
	switch spare = openSpareDescriptor(); {
	case err != nil:
	case spare != nil: // The shortage ended while Accept was waiting.
		serve(nc)
	default:
		g.recordRefusal("file_descriptors")
		reject(nc)
		return openSpareDescriptor()
	}
	return spare
}

// Reject sends a line to a client for which there is no room, and closes the
// connection. A client that expects TLS first is sent nothing.
func (l *Listener) Reject(nc net.Conn, line string) {
	if !l.ImplicitTLS && nc.SetWriteDeadline(time.Now().Add(rejectTimeout)) == nil {
		_, _ = nc.Write([]byte(line + "\r\n"))
	}
	_ = nc.Close()
}
