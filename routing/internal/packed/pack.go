// Package packed is the stored format of imported routes.
//
// The routes are spread over [routing.Buckets] buckets. A pack is the routes of
// one bucket, compressed, and stored in one or more parts. A pack never changes
// once it is written. The manifest names the packs in force, with their
// checksums. The package does no I/O.
package packed

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/imapproxy/imapproxy/internal/gzipdata"
	"github.com/imapproxy/imapproxy/internal/strictyaml"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
)

// maxPackBytes bounds a pack once it is decompressed.
const maxPackBytes = 64 << 20

// Checksum returns what the manifest states for a pack with these bytes.
func Checksum(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// Encode returns a gzip stream of lines, each a path, a tab and a value.
// It sorts entries, so that the same routes give the same bytes.
func Encode(entries []routing.Entry) ([]byte, error) {
	slices.SortFunc(entries, func(a, b routing.Entry) int { return a.Key.Compare(b.Key) })
	var text bytes.Buffer
	values := SpecTexts{}
	for _, e := range entries {
		text.WriteString(keypath.Format(e.Key) + "\t" + values.Of(e.Spec) + "\n")
	}
	if text.Len() > maxPackBytes {
		return nil, fmt.Errorf("the routes in the bucket of %s come to more than %d MB", entries[0].Key, maxPackBytes>>20)
	}
	return gzipdata.Compress(text.Bytes()), nil
}

// SpecTexts stores each spec's text, since a million routes share a few.
type SpecTexts map[*routing.Spec]string

// Of returns the text of a spec.
func (t SpecTexts) Of(spec *routing.Spec) string {
	if _, ok := t[spec]; !ok {
		t[spec] = spec.String()
	}
	return t[spec]
}

// A Decoder gives equal values one *Spec, across packs and goroutines.
type Decoder struct {
	mu    sync.Mutex
	specs map[string]*routing.Spec
}

// Decode returns the routes of a pack, which must all belong in the bucket.
func (d *Decoder) Decode(bucket int, data []byte) ([]routing.Entry, error) {
	text, err := gzipdata.Decompress(data, maxPackBytes)
	if err != nil {
		return nil, err
	}
	var entries []routing.Entry
	for line := range strings.Lines(string(text)) {
		path, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
		key, err := keypath.Parse(path)
		if err == nil && key.Bucket() != bucket {
			err = fmt.Errorf("%s belongs in bucket %d", key, key.Bucket())
		}
		var spec *routing.Spec
		if err == nil {
			spec, err = d.spec(value)
		}
		if err != nil {
			return nil, fmt.Errorf("route %d: %w", len(entries)+1, err)
		}
		entries = append(entries, routing.Entry{Key: key, Spec: spec})
	}
	return entries, nil
}

func (d *Decoder) spec(text string) (*routing.Spec, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if spec := d.specs[text]; spec != nil {
		return spec, nil
	}
	spec := new(routing.Spec)
	if err := strictyaml.Unmarshal([]byte(text), spec); err != nil {
		return nil, err
	}
	if d.specs == nil {
		d.specs = map[string]*routing.Spec{}
	}
	d.specs[strings.Clone(text)] = spec
	return spec, nil
}
