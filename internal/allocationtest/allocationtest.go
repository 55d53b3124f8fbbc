// Package allocationtest fails a test that allocates far more than the size of its input.
//
// It counts the whole process, so a test that uses it must not run in parallel with others.
package allocationtest

import (
	"runtime/metrics"
	"testing"
)

const (
	// fixedBytes covers buffers, compression state and what the runtime counts late.
	fixedBytes = 16 << 20
	// parserBytesPerByte is the cap of a fuzz target, which parses and encodes its input several times.
	parserBytesPerByte = 1000
)

// Limit fails t if, from now until t ends, the process allocates more than a parser may for inputBytes.
func Limit(t *testing.T, inputBytes int) { LimitTo(t, inputBytes, parserBytesPerByte) }

// LimitTo is [Limit] with a cap of bytesPerByte for each byte of input.
func LimitTo(t *testing.T, inputBytes, bytesPerByte int) {
	start := readAllocatedBytes()
	t.Cleanup(func() {
		if allocated, limit := readAllocatedBytes()-start, fixedBytes+inputBytes*bytesPerByte; allocated > limit {
			t.Errorf("allocated %d bytes for %d bytes of input; the limit is %d", allocated, inputBytes, limit)
		}
	})
}

func readAllocatedBytes() int {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	return int(sample[0].Value.Uint64()) //nolint:gosec // No test allocates 2^63 bytes.
}
