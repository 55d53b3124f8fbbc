package netio

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/flate"
)

// ErrInflation reports compressed input that expands beyond the allowed ratio.
var ErrInflation = errors.New("compressed input expands too much")

// inflationSlack is how far input may expand before the ratio applies.
const inflationSlack = 16 << 20

// Deflate returns an adapter for [Conn.Wrap] that speaks RFC 4978 to its peer.
// Input may grow to maxRatio times its compressed size.
func Deflate(maxRatio int) func(net.Conn) net.Conn {
	return func(under net.Conn) net.Conn {
		near, far := Pipe()
		d := &deflated{Conn: near, under: under, done: make(chan struct{})}
		// An inflater cannot be resumed after a timeout, so it has a goroutine
		// of its own, and deadlines apply to the pipe.
		go d.inflate(far, int64(maxRatio))
		return d
	}
}

type deflated struct {
	net.Conn // the pipe that inflated input arrives through
	under    net.Conn
	failure  atomic.Pointer[error]
	done     chan struct{}
}

func (d *deflated) inflate(out net.Conn, maxRatio int64) {
	defer close(d.done)
	defer out.Close()
	// No session's recover covers this goroutine, and it parses what clients send.
	defer func() {
		if fault := recover(); fault != nil {
			err := fmt.Errorf("panic while inflating: %v", fault)
			d.failure.Store(&err)
		}
	}()
	in := &countingReader{r: d.under}
	if err := inflate(&ratioLimiter{w: out, in: in, maxRatio: maxRatio}, in); err != nil {
		d.failure.Store(&err)
	}
}

// inflate decompresses in to out, until the last block or an error. It returns
// io.EOF if in ends first, which is how a client disconnects.
//
// Clients such as mbsync end a command with zlib's partial flush, and then wait
// for the reply. So each block must be output before the next read. compress/flate
// holds its output until a sync flush (golang/go#31514), and would hang them.
func inflate(out io.Writer, in io.Reader) error {
	_, err := io.Copy(out, flate.NewReaderOpts(in, flate.WithPartialBlock()))
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return io.EOF
	}
	return err
}

// A ratioLimiter refuses output that is out of proportion to the input.
type ratioLimiter struct {
	w               io.Writer
	in              *countingReader
	maxRatio, total int64
}

func (g *ratioLimiter) Write(p []byte) (int, error) {
	if g.total += int64(len(p)); g.total > inflationSlack+g.in.n*g.maxRatio {
		return 0, ErrInflation
	}
	return g.w.Write(p)
}

func (d *deflated) Read(p []byte) (int, error) {
	n, err := d.Conn.Read(p)
	if failure := d.failure.Load(); errors.Is(err, io.EOF) && failure != nil {
		return n, *failure
	}
	return n, err
}

// A deflater is some 800 KB, so sessions borrow one for each chunk, and return it before a
// write that may block. Every chunk ends on a byte boundary, where a fresh deflater can continue.
var deflaters = sync.Pool{New: func() any {
	w, _ := flate.NewWriter(nil, flate.BestSpeed) // Fails only for an unknown level.
	return w
}}

// compressedChunks have capacity for bufferSize incompressible bytes and their block headers.
var compressedChunks = sync.Pool{New: func() any { return bytes.NewBuffer(make([]byte, 0, bufferSize+1<<10)) }}

// deflateChunk replaces the content of out with chunk, compressed and flushed.
func deflateChunk(out *bytes.Buffer, chunk []byte) {
	w, _ := deflaters.Get().(*flate.Writer)
	defer deflaters.Put(w)
	out.Reset()
	w.Reset(out)
	_, _ = w.Write(chunk) // Writes to a bytes.Buffer do not fail.
	_ = w.Flush()
}

func (d *deflated) Write(p []byte) (int, error) {
	out, _ := compressedChunks.Get().(*bytes.Buffer)
	defer compressedChunks.Put(out)
	for chunk := range slices.Chunk(p, bufferSize) {
		deflateChunk(out, chunk)
		if _, err := d.under.Write(out.Bytes()); err != nil {
			// Not wrapped: a write that timed out has torn the stream, and must not be tried again.
			return 0, errors.New("compressed write: " + err.Error())
		}
	}
	return len(p), nil
}

func (d *deflated) Close() error {
	err := errors.Join(d.Conn.Close(), d.under.Close())
	<-d.done
	return err
}

type countingReader struct {
	r io.Reader
	n int64
}

func (c *countingReader) Read(p []byte) (int, error) {
	n, err := c.r.Read(p)
	c.n += int64(n)
	return n, err
}
