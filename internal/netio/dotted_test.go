package netio

import (
	"bytes"
	"io"
	"net"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
)

// pieces is a connection that yields its text a few bytes at a time.
type pieces struct {
	net.Conn
	text *strings.Reader
	size int
}

func (p *pieces) Read(b []byte) (int, error)      { return p.text.Read(b[:min(len(b), p.size)]) }
func (p *pieces) SetReadDeadline(time.Time) error { return nil }

// copyDotted returns what is passed on, and what is left to be read as commands.
func copyDotted(text string, size int) (copied, left string, err error) {
	source := &pieces{text: strings.NewReader(text), size: size}
	c := NewConn(source, time.Minute)
	var out bytes.Buffer
	err = c.CopyDotted(func(p []byte) error { _, err := out.Write(p); return err })
	unread, _ := io.ReadAll(source.text)
	return out.String(), string(c.window()) + string(unread), err
}

func TestDottedTextEndsOnlyAtItsLastLine(t *testing.T) {
	for text, expected := range map[string]string{
		"":                     "",
		"a.\r\n..\r\n..b\r\n":  "a.\r\n..\r\n..b\r\n",
		"a\r.\r\n\n.b\r\n":     "a\r.\r\n\n.b\r\n",
		"a\n.\r\nQUIT\r\n":     "a\n..\r\nQUIT\r\n",
		"a\r\n.\nQUIT\r\n":     "a\r\n..\nQUIT\r\n",
		"a\n.\nQUIT\r\n":       "a\n..\nQUIT\r\n",
		"a\r\n\r\r.\r\nb\r\n":  "a\r\n\r\r..\r\nb\r\n",
		"a\r\n.\r\r\nQUIT\r\n": "a\r\n..\r\r\nQUIT\r\n",
	} {
		for _, size := range []int{1, 2, 3, 1000} {
			if got, left, err := copyDotted(text+".\r\nnext", size); got != expected || left != "next" || err != nil {
				t.Errorf("%q in pieces of %d gives %q and leaves %q (%v), expected %q", text, size, got, left, err, expected)
			}
		}
	}
}

func TestDotAfterBareCRIsDoubledForRelay(t *testing.T) {
	for text, expected := range map[string]string{
		"a\r.\rQUIT\r\n":    "a\r..\rQUIT\r\n",
		"a\r.\r\nQUIT\r\n":  "a\r..\r\nQUIT\r\n",
		"a\r.\nQUIT\r\n":    "a\r..\nQUIT\r\n",
		"a\r.b\r..\ra.\r\n": "a\r.b\r..\ra.\r\n",
	} {
		for _, size := range []int{1, 2, 3, 1000} {
			var copied []byte
			c := NewConn(&pieces{text: strings.NewReader(text + ".\r\n"), size: size}, time.Minute)
			err := c.CopyDottedForRelay(func(p []byte) error { copied = append(copied, p...); return nil })
			if string(copied) != expected || err != nil {
				t.Errorf("%q in pieces of %d gives %q (%v), expected %q", text, size, copied, err, expected)
			}
		}
	}
}

func FuzzDottedText(f *testing.F) {
	f.Add("a\r\n..\r\n\n.\nb\r\n\r.\r\n", uint8(2))
	lenientEnd := regexp.MustCompile(`(^|\n)\r*\.[\r\n]`)
	f.Fuzz(func(t *testing.T, text string, size uint8) {
		allocationtest.Limit(t, len(text))
		whole := "\r\n" + text + "\r\n.\r\n"
		end := strings.Index(whole, "\r\n.\r\n")
		sent := whole[2 : end+2]
		got, left, err := copyDotted(whole[2:], int(size)+1)
		switch {
		case err != nil || left != whole[end+5:]:
			t.Fatalf("left %q (%v), expected %q", left, err, whole[end+5:])
		case lenientEnd.MatchString(got):
			t.Fatalf("a server could end %q early", got)
		case got != sent && (!lenientEnd.MatchString(sent) || strings.ReplaceAll(got, ".", "") != strings.ReplaceAll(sent, ".", "")):
			t.Fatalf("%q became %q", sent, got)
		}
	})
}
