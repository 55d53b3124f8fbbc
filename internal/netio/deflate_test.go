package netio

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"testing"

	"github.com/klauspost/compress/flate"
)

func TestInflateOutputsPartialFlushBeforeNextRead(t *testing.T) {
	// zlib wrote these with Z_PARTIAL_FLUSH: one with fixed codes, and one with dynamic codes.
	for flushed, expected := range map[string]string{
		"3250f0f3f70fe0e50208": "0 NOOP\r\n",
		"04c1310a80300c40d15df00e39804311a5c451e920880e754846873f67c9fdf1bd22bd5ded78e5bcf7c782f402a9fe91203893b0914605825884797550b054741c7e01": "0 SELECT INBOXoetY0eet9Yaetee eYe, e:etXe7eeeoeo4 e25Yee9eeXt9e9\r\n",
	} {
		input, _ := hex.DecodeString(flushed)
		var got bytes.Buffer
		blockingRead := readerFunc(func([]byte) (int, error) {
			if got.String() != expected {
				t.Errorf("it waits for input after %q, expected %q", &got, expected)
			}
			return 0, io.EOF
		})
		if err := inflate(&got, io.MultiReader(bytes.NewReader(input), blockingRead)); !errors.Is(err, io.EOF) {
			t.Errorf("got %v, expected the end of the input", err)
		}
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestDeflateReportsWhyInputEnded(t *testing.T) {
	compress := func(text []byte) []byte {
		var compressed bytes.Buffer
		w, _ := flate.NewWriter(&compressed, flate.BestSpeed)
		_, _ = w.Write(text)
		_ = w.Flush()
		return compressed.Bytes()
	}
	for name, c := range map[string]struct {
		input    []byte
		expected error
	}{
		"disconnect":     {compress([]byte("a NOOP\r\n")), io.EOF},
		"ratio exceeded": {compress(make([]byte, 2*inflationSlack)), ErrInflation},
		"reserved block": {[]byte{0xff}, flate.CorruptInputError(1)},
	} {
		near, far := Pipe()
		_, _ = far.Write(c.input)
		_ = far.Close()
		conn := Deflate(10)(near)
		var err error
		for p := make([]byte, bufferSize); err == nil; {
			_, err = conn.Read(p)
		}
		if _ = conn.Close(); !errors.Is(err, c.expected) {
			t.Errorf("%s: got %v, expected %v", name, err, c.expected)
		}
	}
}
