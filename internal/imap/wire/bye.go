package wire

import "errors"

// No returns a NO response, as the error that is a command's answer.
func No(code, text string) error { return Status{Kind: "NO", Code: code, Text: text} }

// Bad returns a BAD response, as the error that is a command's answer.
func Bad(text string) error { return Status{Kind: "BAD", Text: text} }

// A ByeError ends a client's connection. Code that tolerates other errors must
// pass this one on.
type ByeError struct {
	// Status is the BYE response to send. It is zero if the client cannot be told.
	Status Status
	// Cause is for the log, and may be nil.
	Cause error
}

// Bye returns the error that ends a connection with a BYE response.
func Bye(code, text string) *ByeError {
	return &ByeError{Status: Status{Kind: "BYE", Code: code, Text: text}}
}

// HangUp returns the error that ends a connection without a word.
func HangUp(cause error) *ByeError { return &ByeError{Cause: cause} }

func (b *ByeError) Error() string {
	if b.Cause != nil {
		return b.Cause.Error()
	}
	return b.Status.Text
}

// Because returns the same BYE with a cause for the log.
func (b *ByeError) Because(cause error) *ByeError { return &ByeError{b.Status, cause} }

// IsBye reports whether an error ends the client's connection.
func IsBye(err error) bool {
	_, ok := errors.AsType[*ByeError](err)
	return ok
}
