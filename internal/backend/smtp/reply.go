package smtp

import (
	"bytes"
	"errors"
	"strings"

	"github.com/imapproxy/imapproxy/internal/netio"
)

// A Reply is one or more lines that start with the same code (RFC 5321 4.2).
// CRLF separates them, and none follows the last.
type Reply string

const codeLength = 3

// Code returns the three digits of the reply.
func (r Reply) Code() string { return string(r[:codeLength]) }

// OK reports whether the code is 2xx.
func (r Reply) OK() bool { return r[0] == '2' }

// lineTexts returns each line without its code.
func (r Reply) lineTexts() (texts []string) {
	for line := range strings.SplitSeq(string(r), "\r\n") {
		texts = append(texts, line[min(len(line), codeLength+1):])
	}
	return texts
}

var errMalformedReply = errors.New("it sent something other than an SMTP reply")

// readReply reads a reply of at most limit bytes.
func readReply(c *netio.Conn, limit int) (Reply, error) {
	var text []byte
	for {
		start := len(text)
		var err error
		if text, err = c.ReadLine(text, limit); err != nil {
			return "", err
		}
		line := text[start:]
		switch {
		case !startsWithCode(line) || !bytes.HasPrefix(text, line[:codeLength]) || bytes.ContainsAny(line, "\r\x00"):
			return "", errMalformedReply
		case len(line) == codeLength || line[codeLength] == ' ':
			return Reply(text), nil
		case line[codeLength] != '-':
			return "", errMalformedReply
		}
		text = append(text, "\r\n"...)
	}
}

func startsWithCode(line []byte) bool {
	return len(line) >= codeLength && '2' <= line[0] && line[0] <= '5' && len(bytes.Trim(line[:codeLength], "0123456789")) == 0
}
