package settings

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/imapproxy/imapproxy/routing"
)

// parseKey splits a key such as login.default_domain, and checks it against [routing.Settings].
// In a map, all the rest of key is one level, since a domain has dots.
func parseKey(key string) (path []string, err error) {
	for fieldType, rest, hasMore := reflect.TypeFor[routing.Settings](), key, true; hasMore; {
		if fieldType.Kind() == reflect.Map {
			return append(path, rest), nil
		} else if fieldType.Kind() != reflect.Struct {
			return nil, fmt.Errorf("there is no setting %q: %s has no keys", key, strings.Join(path, "."))
		}
		var level string
		level, rest, hasMore = strings.Cut(rest, ".")
		fields := slices.DeleteFunc(reflect.VisibleFields(fieldType), func(f reflect.StructField) bool { return getTag(f) == "" || getTag(f) == "-" })
		index := slices.IndexFunc(fields, func(f reflect.StructField) bool { return getTag(f) == level })
		if index < 0 {
			var names []string
			for _, field := range fields {
				names = append(names, getTag(field))
			}
			return nil, fmt.Errorf("there is no setting %q: %q is not one of %s", key, level, strings.Join(names, ", "))
		}
		if path, fieldType = append(path, level), fields[index].Type; fieldType.Kind() == reflect.Pointer {
			fieldType = fieldType.Elem()
		}
	}
	return path, nil
}

func getTag(field reflect.StructField) string {
	name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
	return name
}

// parseDocument returns the top node of text, which keeps its comments and order. Blank text is an empty mapping.
func parseDocument(text []byte) (*yaml.Node, error) {
	var document yaml.Node
	if err := yaml.Unmarshal(text, &document); err != nil {
		return nil, err
	} else if len(document.Content) == 0 {
		return &yaml.Node{Kind: yaml.MappingNode}, nil
	}
	return document.Content[0], nil
}

// parseValue reads a list, a mapping or a boolean as YAML, and any other text as a string.
func parseValue(text string) (*yaml.Node, error) {
	if text == "true" || text == "false" || strings.HasPrefix(text, "[") || strings.HasPrefix(text, "{") || strings.Contains(text, "\n") {
		return parseDocument([]byte(text))
	}
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}, nil
}

// findValue returns the index in parent.Content of the value of key, or -1.
func findValue(parent *yaml.Node, key string) int {
	for i := 0; parent.Kind == yaml.MappingNode && i+1 < len(parent.Content); i += 2 {
		if parent.Content[i].Value == key {
			return i + 1
		}
	}
	return -1
}

// getNode returns the node at path, or nil.
func getNode(node *yaml.Node, path []string) *yaml.Node {
	for _, level := range path {
		index := findValue(node, level)
		if index < 0 {
			return nil
		}
		node = node.Content[index]
	}
	return node
}

// setNode puts value at path. A nil value removes the key, and the mappings that this leaves empty.
func setNode(parent *yaml.Node, path []string, value *yaml.Node) error {
	if parent.Tag == "!!null" {
		*parent = yaml.Node{Kind: yaml.MappingNode}
	} else if parent.Kind != yaml.MappingNode {
		return fmt.Errorf("the value above %q is not a mapping; set it as a whole", path[0])
	}
	index := findValue(parent, path[0])
	if index < 0 {
		parent.Content = append(parent.Content, &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: path[0]}, &yaml.Node{Kind: yaml.MappingNode})
		index = len(parent.Content) - 1
	}
	if child := parent.Content[index]; len(path) > 1 {
		if err := setNode(child, path[1:], value); err != nil || len(child.Content) > 0 {
			return err
		}
	}
	if value == nil {
		parent.Content = slices.Delete(parent.Content, index-1, index+1)
	} else {
		parent.Content[index] = value
	}
	return nil
}
