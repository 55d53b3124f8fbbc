package listing

import (
	"bytes"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Response is one LIST or LSUB response.
type Response struct {
	Attributes  []string // shared with other responses, so read-only
	Selectable  bool
	EncodedName string
}

// A ResponseParser parses the responses of one listing. The zero value is ready.
type ResponseParser struct {
	// byAttributes has a response for each list of attributes. Few differ, so each is parsed once.
	byAttributes map[string]Response
	// previous is the last response, and previousHead its text before the mailbox's name.
	previous     Response
	previousHead []byte
}

// Parse parses what follows LIST or LSUB in a response. It keeps no reference to held.
func (r *ResponseParser) Parse(held []byte) (Response, error) {
	if r.previousHead == nil || !bytes.HasPrefix(held, r.previousHead) {
		if err := r.parseHead(held); err != nil {
			return Response{}, err
		}
	}
	p, response := wire.NewParser(held[len(r.previousHead):]), r.previous
	response.EncodedName = p.AString()
	return response, p.Err()
}

// parseHead sets previous and previousHead from the attributes and the delimiter in held.
func (r *ResponseParser) parseHead(held []byte) error {
	p := wire.NewParser(held)
	text := p.Value()
	p.Space().Value()
	if p.Space().Err() != nil {
		return p.Err()
	}
	if r.byAttributes == nil {
		r.byAttributes = map[string]Response{}
	}
	response, cached := r.byAttributes[string(text)]
	if !cached {
		response.Attributes = strings.Fields(strings.Trim(string(text), "()"))
		response.Selectable = Row{Attributes: response.Attributes}.Selectable()
		r.byAttributes[string(text)] = response
	}
	r.previous, r.previousHead = response, append(r.previousHead[:0], held[:len(held)-len(p.Rest())]...)
	return nil
}
