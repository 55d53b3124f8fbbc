package savedtable

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"
)

const (
	partsDirName = "table-parts"
	routesPrefix = "routes/"
	// routeShardCount is the number of parts that the written routes are hashed into.
	routeShardCount = 64
	// maxInlineBytes bounds the packs and written routes of a table without parts.
	maxInlineBytes = 32 << 10
	// pairOverheadBytes is about what a pair takes in JSON, beyond its key and value.
	pairOverheadBytes = 120
)

// A part is the content of a file in partsDirName. Its name is the SHA-256 of data.
type part struct {
	name string
	data []byte
}

func newPart(data []byte) part {
	sum := sha256.Sum256(data)
	return part{hex.EncodeToString(sum[:]), data}
}

func isRoute(pair *api.KVPair) bool { return strings.HasPrefix(pair.Key, routesPrefix) }

func (t *Table) needsParts() bool {
	size := 0
	for _, data := range t.Packs {
		size += len(data)
	}
	for _, pair := range t.Pairs {
		if isRoute(pair) {
			size += len(pair.Key) + len(pair.Value) + pairOverheadBytes
		}
	}
	return size > maxInlineBytes
}

// shardRoutes returns the pairs of written routes as parts, and the other pairs. A shard's
// content does not depend on the order of pairs.
func shardRoutes(pairs api.KVPairs) (parts []part, others api.KVPairs) {
	var shards [routeShardCount]api.KVPairs
	for _, pair := range pairs {
		if isRoute(pair) {
			index := crc32.ChecksumIEEE([]byte(pair.Key)) % routeShardCount
			shards[index] = append(shards[index], pair)
		} else {
			others = append(others, pair)
		}
	}
	for _, shard := range shards {
		if len(shard) > 0 {
			slices.SortFunc(shard, func(a, b *api.KVPair) int { return strings.Compare(a.Key, b.Key) })
			data, _ := json.Marshal(shard) // Strings, bytes and numbers always marshal.
			parts = append(parts, newPart(data))
		}
	}
	return parts, others
}

// readParts adds the parts that t names to t.Packs and t.Pairs.
func (t *Table) readParts(dir string) (err error) {
	for bucket, name := range t.PackParts {
		if t.Packs[bucket], err = readPart(dir, name); err != nil {
			return err
		}
	}
	for _, name := range t.RouteParts {
		data, err := readPart(dir, name)
		if err != nil {
			return err
		}
		var pairs api.KVPairs
		if err := json.Unmarshal(data, &pairs); err != nil || slices.Contains(pairs, nil) {
			return fmt.Errorf("part %s is not a list of pairs", name)
		}
		t.Pairs = append(t.Pairs, pairs...)
	}
	return nil
}

func readPart(dir, name string) ([]byte, error) {
	path := filepath.Join(dir, partsDirName, filepath.Base(name))
	data, err := os.ReadFile(filepath.Clean(path))
	if err != nil {
		// Not wrapped: fs.ErrNotExist would mean that no table has been saved.
		return nil, fmt.Errorf("read a part of %s: %s", fileName, err.Error())
	}
	if computed := newPart(data).name; computed != name {
		return nil, fmt.Errorf("read %s: SHA-256 mismatch: computed %s", path, computed)
	}
	return data, nil
}
