package cluster

import (
	"context"
	"errors"
	"os"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// StatusUnavailable is the answer to a command whose backend cannot be used.
var StatusUnavailable = wire.Status{Kind: "NO", Code: "UNAVAILABLE", Text: "The server that holds this mail is unavailable; try again later"}

// ErrUnavailable is StatusUnavailable as an error.
var ErrUnavailable = error(StatusUnavailable)

// IsUnavailable reports whether an error means that a backend could not be used.
func IsUnavailable(err error) bool {
	_, failed := errors.AsType[*backend.Error](err)
	return failed || errors.Is(err, ErrUnavailable)
}

// AsRefusal returns the NO or BAD in an error, unless it only says that a
// backend is unavailable.
func AsRefusal(err error) (wire.Status, bool) {
	status, ok := errors.AsType[wire.Status](err)
	return status, ok && !IsUnavailable(err)
}

// IsTimeout reports whether err is an expired deadline.
func IsTimeout(err error) bool {
	return errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded)
}
