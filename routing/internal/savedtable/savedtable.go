// Package savedtable reads and writes table.json, the copy of the table that a
// proxy starts from when Consul cannot be reached.
//
// A small table is that one file. A large one has its packs and written routes in
// parts: immutable files named by their SHA-256, so a save writes only those that have changed.
//
// table.json is replaced atomically, after its parts are durable. Read returns only a table
// that is as it was written. The first release wrote no checksum, so in its files only
// the corruption that breaks their structure can be found.
package savedtable

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/hashicorp/consul/api"
)

const (
	fileName = "table.json"
	// inlineFormat has no parts. partsFormat has, so a release that knows none must not read it.
	inlineFormat = 1
	partsFormat  = 2
)

// A Table is the content of the file.
type Table struct {
	Format int    `json:"format"`
	Prefix string `json:"prefix"`
	// Pairs has each key's last good content or, if it never had one, its bad content.
	Pairs api.KVPairs `json:"pairs"`
	// Packs has null for a pack that never could be read.
	Packs    map[int][]byte      `json:"packs"`
	Services map[string]Instance `json:"services"`
	// PackParts names the part of each bucket's pack, and RouteParts those with the pairs of written routes.
	// They are set only in the file: Read adds their content to Packs and Pairs.
	PackParts  map[int]string `json:"pack_parts,omitempty"`
	RouteParts []string       `json:"route_parts,omitempty"`
	// SHA256 is the checksum of the pairs, the packs, the services and the names of the parts.
	SHA256 string `json:"sha256,omitempty"`
}

// An Instance is where a service is. Address is empty if it has never been registered.
type Instance struct {
	Address string `json:"address"`
	Healthy bool   `json:"healthy"`
}

// Path returns the name of the file in a state directory.
func Path(dir string) string { return filepath.Join(dir, fileName) }

// Read reads the table that was saved in dir for the cluster with that prefix.
func Read(dir, prefix string) (*Table, error) {
	defer lockDirectory(dir, syscall.LOCK_SH)()
	data, err := os.ReadFile(Path(dir))
	if err != nil {
		return nil, err
	}
	t := new(Table)
	switch err := json.Unmarshal(data, t); {
	case err != nil:
		return nil, fmt.Errorf("it is damaged: %w", err)
	case t.Format != inlineFormat && t.Format != partsFormat || t.Prefix != prefix:
		return nil, fmt.Errorf("it has format %d and prefix %q, not %d or %d and %q", t.Format, t.Prefix, inlineFormat, partsFormat, prefix)
	case len(t.Pairs) == 0 || slices.Contains(t.Pairs, nil) || t.Packs == nil:
		return nil, errors.New("it is damaged: a part is missing")
	case (t.SHA256 != "" || t.Format == partsFormat) && t.SHA256 != t.checksum():
		return nil, errors.New("it is damaged: its checksum is wrong")
	}
	if err := t.readParts(dir); err != nil {
		return nil, err
	}
	return t, nil
}

// checksum names the fields that it covers, so that it stays the same when
// Consul's library adds one to its pairs.
func (t *Table) checksum() string {
	sum := sha256.New()
	for _, pair := range t.Pairs {
		fmt.Fprintf(sum, "pair %q %q %q %d\n", pair.Key, pair.Value, pair.Session, pair.ModifyIndex)
	}
	for _, bucket := range slices.Sorted(maps.Keys(t.Packs)) {
		fmt.Fprintf(sum, "pack %d %x\n", bucket, sha256.Sum256(t.Packs[bucket]))
	}
	for _, name := range slices.Sorted(maps.Keys(t.Services)) {
		fmt.Fprintf(sum, "service %q %q %t\n", name, t.Services[name].Address, t.Services[name].Healthy)
	}
	for _, bucket := range slices.Sorted(maps.Keys(t.PackParts)) {
		fmt.Fprintf(sum, "pack part %d %q\n", bucket, t.PackParts[bucket])
	}
	for _, name := range t.RouteParts {
		fmt.Fprintf(sum, "route part %q\n", name)
	}
	return hex.EncodeToString(sum.Sum(nil))
}
