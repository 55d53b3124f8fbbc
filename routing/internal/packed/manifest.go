package packed

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/routing"
)

const (
	// Format covers the manifest, the packs and the choice of a key's bucket.
	Format = 1
	// PartBytes keeps one part of a pack, in base64, within a transaction's 512 KB.
	PartBytes = 256 << 10
)

// ErrNewerFormat is the cause of an error for a manifest that a later release wrote.
var ErrNewerFormat = errors.New("upgrade this program")

// A Manifest names the packs in force.
type Manifest struct {
	Format  int         `json:"format"`
	Buckets map[int]Ref `json:"buckets"`
	// Retired has the stems of the packs that were still stored, when the
	// manifest was written, for buckets that have no routes. Without it they
	// would look like packs that the manifest has lost.
	Retired []string `json:"retired,omitempty"`
}

// A Ref names one pack.
type Ref struct {
	// Generation is the folder of the import that wrote the pack.
	Generation string `json:"generation"`
	SHA256     string `json:"sha256"`
	Routes     int    `json:"routes"`
}

// NewManifest returns a manifest without packs.
func NewManifest() *Manifest { return &Manifest{Format: Format, Buckets: map[int]Ref{}} }

// DecodeManifest reads the value of the manifest's key.
func DecodeManifest(data []byte) (*Manifest, error) {
	m := new(Manifest)
	err := json.Unmarshal(data, m)
	switch {
	case m.Format > Format:
		return nil, fmt.Errorf("it has format %d, and only %d is known here; %w", m.Format, Format, ErrNewerFormat)
	case len(bytes.TrimSpace(data)) == 0:
		return nil, errors.New("it is blank")
	case err != nil || m.Format != Format || m.Buckets == nil:
		return nil, errors.New("it is cut short, or is not a manifest")
	}
	for i := range m.Buckets {
		if i < 0 || i >= routing.Buckets {
			return nil, fmt.Errorf("it names bucket %d of %d", i, routing.Buckets)
		}
	}
	return m, nil
}
