package namespace_test

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/imapproxy/imapproxy/internal/imap/namespace/namespacetest"
)

func TestCodecTranslatesSiblingsAsItsViewDoes(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		viewer := namespacetest.Viewer(t)
		view := namespacetest.ClientView(t, viewer)
		if rapid.Bool().Draw(t, "backend") {
			view = namespacetest.BackendView(t, viewer)
		}
		codec, parent := view.NewCodec(), namespacetest.Name(t)
		levels := []string{"plain", "a.b", "a/b", "a^b", "a=2F", "inbox", "imapproxy-outbox", "imapproxy-retained-1"}
		for range 4 {
			name := namespacetest.Name(t)
			levels = append(levels, name.Below(name.Root())...)
		}
		if rapid.Bool().Draw(t, "top level") {
			parent = parent.Root()
		}
		encodedPlain, _ := view.Encode(parent.Child("plain"))
		for _, level := range append(levels, ".", "..") {
			codec.Text(parent.Child("plain"))
			name := parent.Child(level)
			expectedText, expectedOK := view.Text(name)
			if text, _, ok := codec.Text(name); text != expectedText || ok != expectedOK {
				t.Fatalf("Text(%s) = %q, %v; expected %q, %v", name, text, ok, expectedText, expectedOK)
			}
			_, _ = codec.Parse(encodedPlain)
			encoded := encodedPlain[:max(len(encodedPlain)-len("plain"), 0)] + level
			expectedName, expectedErr := view.Parse(encoded)
			if name, err := codec.Parse(encoded); name != expectedName || (err == nil) != (expectedErr == nil) {
				t.Fatalf("Parse(%q) = %s, %v; expected %s, %v", encoded, name, err, expectedName, expectedErr)
			}
		}
	})
}
