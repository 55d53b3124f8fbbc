// Package keypath encodes the names of routes as they stand in Consul's keys.
//
// The spelling is part of the stored format. Parse reverses Format, and no
// level that Format writes starts with a dot.
package keypath

import (
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/routing"
)

// Format encodes a route's key as it stands under routes/ and in a pack.
func Format(key routing.Key) string {
	segments := key.Segments()
	for i, segment := range segments {
		segments[i] = Escape(segment)
	}
	return strings.Join(segments, "/")
}

// Parse reverses Format. It also reads what a person left unescaped.
func Parse(path string) (routing.Key, error) {
	segments := strings.Split(strings.TrimSuffix(path, "/"), "/")
	for i, segment := range segments {
		segments[i] = Unescape(segment)
	}
	return routing.KeyFromSegments(segments)
}

// Escape leaves only what every version of Consul accepts in a key, and
// what no HTTP router takes for a relative path.
func Escape(segment string) string {
	var b strings.Builder
	for i := range len(segment) {
		switch c := segment[i]; {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9', c == '_', c == '-',
			c == '.' && i > 0 && segment[i-1] != '.':
			b.WriteByte(c)
		default:
			fmt.Fprintf(&b, "=%02X", c)
		}
	}
	return b.String()
}

// Unescape reverses Escape. It leaves an = that starts no escape as it is.
func Unescape(segment string) string {
	if !strings.Contains(segment, "=") {
		return segment
	}
	var b strings.Builder
	for i := 0; i < len(segment); i++ {
		if segment[i] == '=' && i+3 <= len(segment) {
			if c, err := hex.DecodeString(segment[i+1 : i+3]); err == nil {
				b.Write(c)
				i += 2
				continue
			}
		}
		b.WriteByte(segment[i])
	}
	return b.String()
}
