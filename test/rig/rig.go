// Package rig holds the clusters and checks that end-to-end tests of several
// subjects share. It builds them from the servers and clients of package lab.
// What only one subject needs stays in that subject's directory.
package rig

import (
	"os"
	"testing"
)

// NoError fails the test at an error.
func NoError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// ReadFile returns what a file holds.
func ReadFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}
