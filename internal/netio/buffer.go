package netio

import "sync"

const (
	// pageSize is the size of a read buffer, while reads are small.
	pageSize = 4 << 10
	// bufferSize is the size of a write buffer, and of a read buffer for larger reads.
	bufferSize = 32 << 10
	// blockSize is how much of a literal is moved at a time.
	blockSize = 256 << 10
	// tlsRecord is the most that one TLS record carries.
	tlsRecord = 16 << 10
)

type (
	page   [pageSize]byte
	buffer [bufferSize]byte
	// A block has room for blockSize bytes as TLS records.
	block [blockSize + 8<<10]byte
)

var (
	pages   pool[page]
	buffers pool[buffer]
	blocks  pool[block]
)

type pool[T page | buffer | block] struct{ free sync.Pool }

func (p *pool[T]) get() *T {
	if b, ok := p.free.Get().(*T); ok {
		return b
	}
	return new(T)
}

func (p *pool[T]) put(b *T) { p.free.Put(b) }

// getReadBuffer returns a read buffer of one of the three sizes.
func getReadBuffer(size int) []byte {
	switch size {
	case pageSize:
		return pages.get()[:]
	case bufferSize:
		return buffers.get()[:]
	}
	return blocks.get()[:]
}

// putReadBuffer returns to its pool what getReadBuffer returned, or does nothing with nil.
func putReadBuffer(in []byte) {
	switch len(in) {
	case pageSize:
		pages.put((*page)(in))
	case bufferSize:
		buffers.put((*buffer)(in))
	case len(block{}):
		blocks.put((*block)(in))
	}
}

// KeepIfSmall returns an empty b, or nil if a parked session should not hold so much.
func KeepIfSmall(b []byte) []byte {
	if cap(b) > 128 {
		return nil
	}
	return b[:0]
}
