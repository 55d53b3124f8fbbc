package layout

import (
	"bytes"
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const (
	modulePrefix    = "github.com/imapproxy/imapproxy/"
	maxPackageLines = 3000
	maxTypeMethods  = 80
)

// layersBelow is the diagram in docs/internals/architecture.md. A layer is a directory
// with its subdirectories, and may import itself and all that it reaches here.
// The layer routing/ is the subdirectories of routing.
var layersBelow = map[string][]string{
	"cmd":              {"internal/app"},
	"internal/app":     {"proxy", "internal/ops"},
	"proxy":            {"internal/config"},
	"internal/ops":     {"internal/config"},
	"internal/config":  {"internal/backend", "routing/"},
	"internal/backend": {"internal/netio", "routing", "routing/shares", "metrics", "imapurl"},
	"routing/":         {"routing", "routing/shares", "internal/strictyaml", "internal/gzipdata"},
	"internal/netio":   {"internal/imap"},
	"routing":          {"internal/imap"},
	"routing/shares":   {"internal/imap"},

	"internal/strictyaml": {"internal/textfile"},
	"internal/textfile":   nil,
	"internal/gzipdata":   nil,
	"internal/imap":       nil,
	"metrics":             nil,
	"imapurl":             nil,
}

// findLayer returns the key of layersBelow that contains path, or "".
func findLayer(path string) (layer string) {
	for candidate := range layersBelow {
		if strings.HasPrefix(path+"/", candidate+"/") && len(candidate) > len(layer) {
			layer = candidate
		}
	}
	if layer == "routing" && path != layer {
		return "routing/"
	}
	return layer
}

func mayImport(from, to string) bool {
	return from == to || slices.ContainsFunc(layersBelow[from], func(next string) bool { return mayImport(next, to) })
}

type goPackage struct {
	ImportPath, Dir  string
	Imports, GoFiles []string
}

// listPackages returns the product's packages, without test helpers. ImportPath is relative to the module.
func listPackages(t *testing.T) (packages []goPackage) {
	t.Helper()
	output, err := exec.CommandContext(t.Context(), "go", "list", "-json=ImportPath,Dir,Imports,GoFiles", "../../...").Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	for decoder := json.NewDecoder(bytes.NewReader(output)); decoder.More(); {
		var p goPackage
		if err := decoder.Decode(&p); err != nil {
			t.Fatal(err)
		}
		p.ImportPath = strings.TrimPrefix(p.ImportPath, modulePrefix)
		if top, _, _ := strings.Cut(p.ImportPath, "/"); !slices.Contains([]string{"test", "bench", "scripts"}, top) && !strings.HasSuffix(p.ImportPath, "test") {
			packages = append(packages, p)
		}
	}
	if len(packages) == 0 {
		t.Fatal("go list found no packages")
	}
	return packages
}

func TestImportsFollowLayers(t *testing.T) {
	ioPackage := regexp.MustCompile(`^(net|net/http.*|crypto/tls|os|os/.*|syscall|golang.org/x/(sys|net)/.*)$`)
	for _, p := range listPackages(t) {
		layer := findLayer(p.ImportPath)
		if layer == "" {
			t.Errorf("%s is in no layer of layersBelow", p.ImportPath)
			continue
		}
		// These layers import no other, so this covers indirect imports too.
		forbidsIO := mayImport("routing", layer) || mayImport("routing/shares", layer)
		for _, imported := range p.Imports {
			if path, ours := strings.CutPrefix(imported, modulePrefix); ours && !mayImport(layer, findLayer(path)) {
				t.Errorf("%s imports %s, which is not below layer %s", p.ImportPath, path, layer)
			} else if forbidsIO && ioPackage.MatchString(imported) && imported != "golang.org/x/net/idna" { // It only converts text.
				t.Errorf("%s imports %s, but must do no I/O", p.ImportPath, imported)
			}
		}
	}
}

func TestPackageAndTypeSizes(t *testing.T) {
	for _, p := range listPackages(t) {
		files, lineCount, methodCounts := token.NewFileSet(), 0, map[string]int{}
		for _, name := range p.GoFiles {
			file, err := parser.ParseFile(files, filepath.Join(p.Dir, name), nil, parser.SkipObjectResolution)
			if err != nil {
				t.Fatal(err)
			}
			lineCount += files.File(file.Pos()).LineCount()
			for _, declaration := range file.Decls {
				if f, ok := declaration.(*ast.FuncDecl); ok && f.Recv != nil {
					methodCounts[strings.TrimPrefix(types.ExprString(f.Recv.List[0].Type), "*")]++
				}
			}
		}
		if lineCount > maxPackageLines {
			t.Errorf("%s has %d lines, limit %d", p.ImportPath, lineCount, maxPackageLines)
		}
		for name, count := range methodCounts {
			if count > maxTypeMethods {
				t.Errorf("%s.%s has %d methods, limit %d", p.ImportPath, name, count, maxTypeMethods)
			}
		}
	}
}
