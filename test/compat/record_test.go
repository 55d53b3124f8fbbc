package compat

import (
	"flag"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var newRelease = flag.String("record", "", "write the record of this git revision to testdata")

// TestRecord writes the record of a new release, for make record. The
// files config/*.yaml are written by hand beforehand.
func TestRecord(t *testing.T) {
	if *newRelease == "" {
		return // A skip would be reported as a missing prerequisite.
	}
	b, r := released(t, *newRelease), record(filepath.Join("testdata", *newRelease))
	for name, list := range interfaces {
		r.write(t, name, strings.Join(sorted(list(t, b)), "\n")+"\n")
	}
	written := strings.Join(slices.Collect(maps.Values(r.readConfigs(t))), "\n")
	for key := range strings.FieldsSeq(r.read(t, "keys.txt")) {
		if !strings.Contains(written, key[strings.LastIndexByte(key, '.')+1:]+":") {
			t.Errorf("add the key %s to a file in %s/config", key, r)
		}
	}
	r.write(t, fileRoutes, checkSamples(t, b, r))
	recordStorage(t, b, r)
	recordMoves(t, b, r)
}
