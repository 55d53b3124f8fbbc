// Package gzipdata compresses and decompresses values that are held in memory.
package gzipdata

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"sync"
)

// writers saves allocating a megabyte for each value.
var writers = sync.Pool{New: func() any { return gzip.NewWriter(nil) }}

// Compress returns data as one gzip member. Equal data gives equal bytes.
func Compress(data []byte) []byte {
	var compressed bytes.Buffer
	writer := writers.Get().(*gzip.Writer)
	defer writers.Put(writer)
	writer.Reset(&compressed)
	_, _ = writer.Write(data) // Writes to a bytes.Buffer cannot fail.
	_ = writer.Close()
	return compressed.Bytes()
}

// Decompress returns the content of one or more concatenated gzip members.
// It returns no data if compressed is corrupt or the content exceeds maxBytes.
func Decompress(compressed []byte, maxBytes int) ([]byte, error) {
	var data []byte
	reader, err := gzip.NewReader(bytes.NewReader(compressed))
	if err == nil {
		data, err = io.ReadAll(io.LimitReader(reader, int64(maxBytes)+1))
	}
	if err != nil {
		return nil, fmt.Errorf("decompress: %w", err)
	}
	if len(data) > maxBytes {
		return nil, fmt.Errorf("decompress: the content is larger than %d bytes", maxBytes)
	}
	return data, nil
}
