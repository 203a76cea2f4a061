// Package yamlfile fills structs from YAML, strictly, with errors that name file and line.
package yamlfile

import (
	"encoding"
	"errors"
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"

	"github.com/iecdn/iecdn/internal/base/textfile"
	"github.com/iecdn/iecdn/internal/base/units"
)

const (
	maxFile = 4 << 20
	// maxValues bounds a file whose aliases multiply it.
	maxValues = 1_000_000
)

// File is a YAML syntax tree. It reads every scalar as the
// text that was typed, so YAML's guesses (no, 010, 1e3) never apply.
type File struct {
	// Role picks the keys whose tag "for" lists it.
	Role string

	root      ast.Node
	file, dir string
	anchors   map[string]ast.Node
	values    int
	// lines says where each key, as a dotted path, was set.
	lines map[string]string
	// variable is the environment variable being read, if any.
	variable string
}

func (d *File) where(node ast.Node) string {
	if d.variable != "" {
		return "$" + d.variable
	}
	return fmt.Sprintf("%s:%d", d.file, node.GetToken().Position.Line)
}

func (d *File) errorf(node ast.Node, format string, args ...any) error {
	return fmt.Errorf("%s: %s", d.where(node), fmt.Sprintf(format, args...))
}

func (d *File) parse() (ast.Node, error) {
	d.anchors = make(map[string]ast.Node)
	if d.file == "" {
		return nil, nil //nolint:nilnil // no file is an empty one
	}
	text, err := textfile.Read(d.file, maxFile)
	if err != nil {
		return nil, err
	}
	for number, line := range strings.Split(text, "\n") {
		indent := line[:len(line)-len(strings.TrimLeftFunc(line, unicode.IsSpace))]
		if rest := line[len(indent):]; strings.Trim(indent, " ") != "" && rest != "" && rest[0] != '#' {
			return nil, fmt.Errorf("%s:%d: indent with plain spaces, not with %q",
				d.file, number+1, strings.Trim(indent, " "))
		}
	}
	tokens, err := boundedTokens(text)
	if err != nil {
		return nil, fmt.Errorf("%s:%w", d.file, err)
	}
	file, err := parser.Parse(tokens, 0)
	if syntax, ok := errors.AsType[yaml.Error](err); ok && syntax.GetToken() != nil {
		return nil, fmt.Errorf("%s:%d: %s", d.file, syntax.GetToken().Position.Line, syntax.GetMessage())
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", d.file, err)
	}
	docs := slices.DeleteFunc(file.Docs, func(doc *ast.DocumentNode) bool {
		return doc.Body == nil || doc.Body.Type() == ast.DirectiveType || doc.Body.Type() == ast.CommentType
	})
	if len(docs) > 1 {
		return nil, d.errorf(docs[1].Body, "a second YAML document; a file holds one")
	}
	for _, doc := range docs {
		return doc.Body, nil
	}
	return nil, nil //nolint:nilnil // an empty file
}

// Open parses a file. An empty path is an empty file.
func Open(path string) (d *File, err error) {
	d = &File{file: path, dir: filepath.Dir(path), lines: make(map[string]string)}
	d.root, err = d.parse()
	return d, err
}

// Where says in which line or variable a key, as a dotted path, was set, or else "".
func (d *File) Where(key string) string { return d.lines[key] }

// Decode fills a struct. A field with the tag or:"false" also takes false, which leaves it zero. A struct with
// a method State is told of each key that the file has for it.
func Decode[T any](d *File, into *T) error { return d.decode(d.root, reflect.ValueOf(into).Elem(), "") }

// DecodeKey reads one key at the top, if it is there.
func DecodeKey[T any](d *File, key string, into *T) error {
	if mapping, ok := d.root.(*ast.MappingNode); ok {
		for _, pair := range mapping.Values {
			if pair.Key.GetToken().Value == key {
				return d.decode(pair.Value, reflect.ValueOf(into).Elem(), key)
			}
		}
	}
	return nil
}

// Override applies the environment to a struct.
func Override[T any](d *File, into *T, lookup func(string) (string, bool)) error {
	return d.override(reflect.ValueOf(into).Elem(), "", lookup)
}

func (d *File) decode(node ast.Node, into reflect.Value, key string) (err error) {
	if node == nil {
		return nil
	}
	d.values++
	if d.values > maxValues {
		return d.errorf(node, "the aliases expand to too many values")
	}
	d.lines[key] = d.where(node)
	switch n := node.(type) {
	case *ast.AnchorNode:
		defer func() { d.anchors[n.Name.GetToken().Value] = n.Value }()
		return d.decode(n.Value, into, key)
	case *ast.AliasNode:
		if target := d.anchors[n.Value.GetToken().Value]; target != nil {
			return d.decode(target, into, key)
		}
		return d.errorf(n, `unknown alias; a value that starts with * needs quotes, as in "*.css"`)
	case *ast.NullNode:
		return d.errorf(n, "%s has no value", key)
	case *ast.MappingNode:
		if into.Kind() == reflect.Slice && into.Type().Elem().Kind() == reflect.Struct && !isPairs(into.Type()) {
			err = d.sequence(n, []ast.Node{n}, into, key) // one item needs no brackets
		} else {
			err = d.mapping(n, into, key)
		}
	case *ast.LiteralNode:
		return d.decode(n.Value, into, key)
	case *ast.SequenceNode:
		err = d.sequence(n, n.Values, into, key)
	case *ast.StringNode, *ast.IntegerNode, *ast.FloatNode, *ast.BoolNode:
		if into.Kind() == reflect.Slice { // one item needs no brackets
			err = d.sequence(n, []ast.Node{n}, into, key)
		} else {
			err = d.scalar(n.GetToken().Value, into)
			if err != nil {
				err = d.errorf(n, "%s: %s", key, err.Error())
			}
		}
	default:
		return d.errorf(n, "%s: this kind of YAML value is not supported", key)
	}
	if checked, ok := into.Addr().Interface().(interface{ Validate() error }); ok && err == nil {
		if err := checked.Validate(); err != nil {
			return d.errorf(node, "%s", err.Error())
		}
	}
	return err
}

func join(key, part string) string { return strings.TrimPrefix(key+"."+part, ".") }

func (d *File) sequence(node ast.Node, items []ast.Node, into reflect.Value, key string) error {
	if into.Kind() != reflect.Slice {
		hint := ""
		if len(items) == 1 && strings.Count(items[0].String(), ":") > 1 {
			hint = "; an IPv6 address needs quotes"
		}
		return d.errorf(node, "%s takes one value, not a list%s", key, hint)
	}
	into.Set(reflect.MakeSlice(into.Type(), len(items), len(items)))
	for i, item := range items {
		if err := d.decode(item, into.Index(i), join(key, strconv.Itoa(i))); err != nil {
			return err
		}
	}
	return nil
}

func (d *File) takes(field reflect.StructField) bool {
	roles, limited := field.Tag.Lookup("for")
	return !limited || slices.Contains(strings.Fields(roles), d.Role)
}

// isPairs reports whether a type is a list of names and values, which a mapping with any keys fills in order.
func isPairs(list reflect.Type) bool {
	if list.Kind() != reflect.Slice || list.Elem().Kind() != reflect.Struct {
		return false
	}
	pair := list.Elem()
	return pair.NumField() == 2 && pair.Field(0).Name == "Name" && pair.Field(1).Name == "Value"
}

func (d *File) mapping(node *ast.MappingNode, into reflect.Value, key string) error {
	anyKeys := isPairs(into.Type())
	fields := make(map[string]reflect.StructField)
	if into.Kind() == reflect.Struct {
		for _, field := range reflect.VisibleFields(into.Type()) {
			if name := field.Tag.Get("yaml"); name != "" {
				fields[name] = field
			}
		}
	}
	if len(fields) == 0 && !anyKeys {
		return d.errorf(node, "%s takes a value or a list, not keys", key)
	}
	for _, pair := range node.Values {
		name := pair.Key.GetToken().Value
		field, known := fields[name]
		var target reflect.Value
		switch {
		case anyKeys:
			into.Set(reflect.Append(into, reflect.Zero(into.Type().Elem())))
			added := into.Index(into.Len() - 1)
			added.FieldByName("Name").SetString(name)
			target = added.FieldByName("Value")
		case !known:
			return d.errorf(pair.Key, "unknown key %q%s", name, d.suggest(name, fields))
		case !d.takes(field):
			return d.errorf(pair.Key, "%q is not for %s, only for: %s", name, d.Role, field.Tag.Get("for"))
		default:
			target = into.FieldByIndex(field.Index)
		}
		if noting, ok := into.Addr().Interface().(interface{ State(key string) }); ok {
			noting.State(name)
		}
		if field.Tag.Get("or") == "false" && isFalse(pair.Value) {
			d.lines[join(key, name)] = d.where(pair.Value)
			continue
		}
		if err := d.decode(pair.Value, target, join(key, name)); err != nil {
			return err
		}
	}
	return nil
}

func isFalse(node ast.Node) bool {
	return slices.Contains([]string{"false", "no", "off"}, strings.ToLower(node.GetToken().Value))
}

func (d *File) scalar(text string, into reflect.Value) (err error) {
	if verbatim, ok := into.Addr().Interface().(interface{ UnmarshalVerbatim(string) error }); ok {
		return verbatim.UnmarshalVerbatim(text)
	}
	text = strings.TrimSpace(text)
	if into.Kind() == reflect.Pointer {
		into.Set(reflect.New(into.Type().Elem()))
		into = into.Elem()
	}
	at := strings.IndexFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) || strings.ContainsRune("“”‘’", r) })
	if at >= 0 {
		return fmt.Errorf("%+q holds a curly quote or an invisible character", text)
	}
	switch target := into.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		return target.UnmarshalText([]byte(text))
	case *time.Duration:
		*target, err = units.ParseDuration(text)
	case *units.Path:
		if !filepath.IsAbs(text) && text != "" && d.variable == "" {
			text = filepath.Join(d.dir, text)
		}
		*target = units.Path(text)
	case *string:
		*target = text
	case *int:
		*target, err = strconv.Atoi(text)
		if err != nil || *target < 0 || *target > 1<<24 {
			return fmt.Errorf("%q is not a whole number from 0 to %d", text, 1<<24)
		}
	case *float64:
		*target, err = strconv.ParseFloat(text, 64)
		if err != nil || math.IsNaN(*target) {
			return fmt.Errorf("%q is not a number", text)
		}
	case *bool:
		value, known := map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false,
			"off": false}[strings.ToLower(text)]
		*target = value
		if !known {
			return fmt.Errorf("%q is neither true nor false", text)
		}
	default:
		return fmt.Errorf("expected keys, but found %q", text)
	}
	return err
}

// override applies IECDN_<KEY> variables, such as IECDN_LOG_LEVEL. Commas separate the items of a list,
// and a list of mappings is written in YAML's braces.
func (d *File) override(into reflect.Value, prefix string, lookup func(string) (string, bool)) error {
	for field, value := range into.Fields() {
		key := join(prefix, field.Tag.Get("yaml"))
		if field.Tag.Get("yaml") == "" || !d.takes(field) {
			continue
		}
		if value.Kind() == reflect.Struct {
			if err := d.override(value, key, lookup); err != nil {
				return err
			}
			continue
		}
		d.variable = "IECDN_" + strings.ToUpper(strings.ReplaceAll(key, ".", "_"))
		text, _ := lookup(d.variable)
		if text == "" {
			continue
		}
		scalar := func(text string) ast.Node { return ast.String(token.String(text, text, new(token.Position))) }
		node := scalar(text)
		if value.Kind() == reflect.Slice {
			list := ast.Sequence(node.GetToken(), true)
			for item := range strings.SplitSeq(text, ",") {
				list.Values = append(list.Values, scalar(item))
			}
			node = list
		}
		if value.Kind() == reflect.Slice && strings.HasPrefix(strings.TrimPrefix(text, "["), "{") {
			var err error
			node, err = parseFlow(text)
			if err != nil {
				return fmt.Errorf("$%s: %w", d.variable, err)
			}
		}
		if err := d.decode(node, value, key); err != nil {
			return err
		}
	}
	return nil
}

func (d *File) suggest(name string, fields map[string]reflect.StructField) string {
	best, least := "", 2+len(name)/4
	for _, candidate := range slices.Sorted(maps.Keys(fields)) {
		n := distance(strings.ToLower(name), candidate)
		if d.takes(fields[candidate]) && (n < least || best == "" && strings.HasPrefix(candidate, name)) {
			best, least = candidate, min(n, least)
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", best)
}

// distance is the number of single-letter edits from a to b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

func parseFlow(text string) (ast.Node, error) {
	tokens, err := boundedTokens("[" + strings.TrimSuffix(strings.TrimPrefix(text, "["), "]") + "]")
	if err != nil {
		return nil, err
	}
	file, err := parser.Parse(tokens, 0)
	if err != nil {
		return nil, err
	}
	return file.Docs[0].Body, nil
}
