package admission

// GrowStack enlarges a new session's stack for a login, while it has no frames to copy.
// Otherwise it would double three times, for up to a tenth of a short session's CPU time.
// index must be 0; it only keeps the compiler from removing the frame.
//
//go:noinline
func GrowStack(index int) byte {
	var frame [12 << 10]byte
	frame[index] = 1
	return frame[len(frame)-1-index]
}
