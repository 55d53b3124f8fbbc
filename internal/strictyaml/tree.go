package strictyaml

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
	"go.yaml.in/yaml/v4/plugin/loaderlimits"
)

const (
	// maxDepth limits the nesting of block collections, and of flow collections.
	maxDepth = 64
	// maxValues limits a document with its aliases expanded.
	maxValues = 1 << 20
	// A document with its aliases expanded may have maxExpansion bytes for each of its own, and expansionSlack more.
	maxExpansion   = 64
	expansionSlack = 64 << 10
	// nodeBytes is what a value counts as in that size, beside its text.
	nodeBytes = 16
)

var (
	errTooDeep       = fmt.Errorf("nested deeper than %d levels", maxDepth)
	errTooManyValues = fmt.Errorf("holds more than %d values", maxValues)
	errTooExpanded   = fmt.Errorf("its aliases make it more than %d times as large", maxExpansion)
)

type kind int

const (
	null kind = iota
	scalar
	list
	mapping
)

// A node is a YAML value with its aliases and merges resolved.
type node struct {
	kind     kind
	key      string // in the mapping that holds it
	line     int    // of its key, if it has one
	text     string // a scalar as it was written, so that 007 and no stay text
	children []node
}

func checkDepth(depth int, _ *yaml.DepthContext) error {
	if depth > maxDepth {
		return errTooDeep
	}
	return nil
}

// parse returns the one document of text that is not null.
func parse(text string) (node, error) {
	root, err := parseStandard(text)
	if err != nil && !errors.Is(err, errTooDeep) && !errors.Is(err, errTooManyValues) && !errors.Is(err, errTooExpanded) {
		return parseStandard(standardize(text))
	}
	return root, err
}

func parseStandard(text string) (root node, err error) {
	loader, err := yaml.NewLoader(strings.NewReader(text), yaml.WithPlugin(loaderlimits.New(loaderlimits.DepthFunc(checkDepth))))
	if err != nil {
		return node{}, err
	}
	c := converter{anchors: map[*yaml.Node]anchor{}, maxSize: maxExpansion*len(text) + expansionSlack}
	for {
		var document yaml.Node
		if err := loader.Load(&document); errors.Is(err, io.EOF) {
			return root, nil
		} else if err != nil {
			return node{}, explainSyntaxError(text, err)
		}
		switch n, err := c.convert(document.Content[0]); {
		case err != nil:
			return node{}, err
		case n.kind != null && root.kind != null:
			return node{}, &positionError{line: n.line, err: errors.New("a second document starts here; only one is allowed")}
		case n.kind != null:
			root = n
		}
	}
}

// A converter makes nodes from the parser's. An alias shares its anchor's children.
type converter struct {
	anchors       map[*yaml.Node]anchor
	valueCount    int // with aliases expanded
	size, maxSize int // likewise, in bytes
}

type anchor struct {
	node             node
	valueCount, size int
}

func (c *converter) convert(from *yaml.Node) (n node, err error) {
	n.line = from.Line
	countBefore, sizeBefore := c.valueCount, c.size
	c.valueCount++
	c.size += nodeBytes + len(from.Value)
	switch from.Kind {
	case yaml.AliasNode:
		target, complete := c.anchors[from.Alias]
		if !complete {
			return n, &positionError{line: n.line, err: fmt.Errorf("the alias *%s is inside its own anchor", from.Value)}
		}
		n, c.valueCount, c.size = target.node, countBefore+target.valueCount, sizeBefore+target.size
	case yaml.SequenceNode:
		n.kind, n.children = list, make([]node, len(from.Content))
		for i, item := range from.Content {
			if n.children[i], err = c.convert(item); err != nil {
				return n, err
			}
		}
	case yaml.MappingNode:
		n.kind = mapping
		if n.children, err = c.convertPairs(from); err != nil {
			return n, err
		}
	default:
		if n.text = from.Value; from.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0 {
			n.text = strings.TrimRight(n.text, "\n")
		}
		if !isPlain(from) || !slices.Contains([]string{"", "~", "null", "Null", "NULL"}, n.text) {
			n.kind = scalar
		}
	}
	if c.valueCount > maxValues {
		return n, &positionError{line: from.Line, err: errTooManyValues}
	}
	if c.size > c.maxSize {
		return n, &positionError{line: from.Line, err: errTooExpanded}
	}
	if from.Anchor != "" {
		c.anchors[from] = anchor{n, c.valueCount - countBefore, c.size - sizeBefore}
	}
	return n, nil
}

// isPlain reports whether a scalar is written without quotes or a block indicator. Tags are ignored.
func isPlain(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Style&^yaml.TaggedStyle == 0 }

// convertPairs returns the children of a mapping, whose content alternates between keys and values.
func (c *converter) convertPairs(from *yaml.Node) ([]node, error) {
	children, keyLines := make([]node, 0, len(from.Content)/2), map[string]int{}
	var merged []node
	for pair := range slices.Chunk(from.Content, 2) {
		key, err := c.convert(pair[0])
		if err != nil {
			return nil, err
		}
		c.valueCount-- // A key is not a value.
		value, err := c.convert(pair[1])
		switch isMerge := pair[0].Tag == "!!merge"; {
		case err != nil:
			return nil, err
		case from.Style&yaml.FlowStyle != 0 && isPlain(pair[0]) && strings.Contains(key.text, ":") && value.kind == null:
			return nil, &positionError{line: key.line, err: errUnspacedColon}
		case isMerge && value.kind == list:
			merged = append(merged, value.children...)
		case isMerge:
			merged = append(merged, value)
		case keyLines[key.text] != 0:
			return nil, &positionError{key.line, key.text, fmt.Errorf("is already set on line %d", keyLines[key.text])}
		default:
			value.key, value.line, keyLines[key.text] = key.text, key.line, key.line
			children = append(children, value)
		}
	}
	for _, source := range merged {
		if source.kind != mapping {
			return nil, &positionError{source.line, "<<", errors.New("can merge only keys and values")}
		}
		for _, child := range source.children {
			if keyLines[child.key] == 0 {
				keyLines[child.key] = child.line
				children = append(children, child)
			}
		}
	}
	return children, nil
}
