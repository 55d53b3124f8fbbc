package lmtp

import "bytes"

// longLine is a little less than the pieces in which Cyrus reads a line. It takes a
// piece that holds only a dot for the end of the message, and runs the rest as commands.
const longLine = 8000

// A lineGuard puts a space after a dot that ends a long line.
type lineGuard struct {
	column   int
	afterDot bool
}

// pass hands the next piece of a message to put.
func (g *lineGuard) pass(p []byte, put func([]byte)) {
	start := 0
	for i := 0; i < len(p); i++ {
		if g.column < longLine { // Skip to the line's end, or to where it gets long.
			safe := p[i:min(len(p), i+longLine-g.column)]
			end := bytes.LastIndexByte(safe, '\n')
			if g.column, g.afterDot = g.column+len(safe), false; end >= 0 {
				g.column = len(safe) - end - 1
			}
			i += len(safe) - 1
			continue
		}
		if g.afterDot && (p[i] == '\r' || p[i] == '\n') {
			put(p[start:i])
			put([]byte{' '})
			start = i
		}
		if g.afterDot = p[i] == '.'; p[i] == '\n' {
			g.column = 0
		}
	}
	put(p[start:])
}
