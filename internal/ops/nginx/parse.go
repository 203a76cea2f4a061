package nginx

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/base/textfile"
)

const (
	maxFile       = 16 << 20
	maxDirectives = 1 << 20
	// maxDepth bounds blocks and includes together.
	maxDepth = 64
)

// directive is one statement, with its block if it has one.
type directive struct {
	name     string
	args     []string
	place    Place
	isBlock  bool
	parent   *directive
	children []*directive
}

// Place is a line of a file.
type Place struct {
	File string
	Line int
}

func (p Place) String() string { return fmt.Sprintf("%s:%d", p.File, p.Line) }

// arg returns "" for one that is missing.
func (d *directive) arg(i int) string {
	if d == nil || i < 0 || i >= len(d.args) {
		return ""
	}
	return d.args[i]
}

// option returns the value of an argument such as weight=2.
func (d *directive) option(name string) string {
	for _, arg := range d.args {
		if value, found := strings.CutPrefix(arg, name+"="); found {
			return value
		}
	}
	return ""
}

// own returns the directives of some names in a block.
func (d *directive) own(names ...string) (found []*directive) {
	for _, child := range d.children {
		if slices.Contains(names, child.name) {
			found = append(found, child)
		}
	}
	return found
}

// all inherits as nginx does: a block that has any of the directives takes none from those around it.
func (d *directive) all(names ...string) []*directive {
	for ; d != nil; d = d.parent {
		if found := d.own(names...); len(found) > 0 {
			return found
		}
	}
	return nil
}

// one returns the directive that counts in a block, or nil.
func (d *directive) one(name string) *directive { return first(d.all(name)) }

func first[T any](list []*T) *T {
	if len(list) == 0 {
		return nil
	}
	return list[0]
}

// holds reports whether a block has one of some directives, at any depth.
func (d *directive) holds(names ...string) bool {
	return slices.ContainsFunc(d.children, func(c *directive) bool {
		return slices.Contains(names, c.name) || c.holds(names...)
	})
}

// parser reads a file and those that it includes.
type parser struct {
	// dir is where relative includes start. Absolute ones under /etc/nginx are looked for there first.
	dir   string
	count int
}

func (p *parser) read(path string, into *directive, depth int) error {
	text, err := textfile.Read(path, maxFile)
	if err != nil {
		return err
	}
	return p.block(&scanner{text: text, place: Place{path, 1}}, into, depth, endOfFile)
}

func (p *parser) block(s *scanner, into *directive, depth int, closer terminator) error {
	if depth > maxDepth {
		return fmt.Errorf("%s: blocks and includes are nested more than %d deep; does a file include itself?",
			s.place, maxDepth)
	}
	for {
		words, place, end, err := s.statement()
		p.count++
		switch {
		case err != nil:
			return fmt.Errorf("%s: %w", place, err)
		case len(words) == 0 && end == closer:
			return nil
		case p.count > maxDirectives:
			return fmt.Errorf("%s: the config has more than %d directives", place, maxDirectives)
		case len(words) == 0 && end == endOfFile:
			return fmt.Errorf(`%s: the block of %q is not closed with "}"`, into.place, into.name)
		case len(words) == 0:
			return fmt.Errorf("%s: unexpected %q", place, end)
		case end == endOfFile || end == closeBrace:
			return fmt.Errorf(`%s: %q is not ended by ";"`, place, words[0])
		}
		d := &directive{name: words[0], args: words[1:], place: place, isBlock: end == openBrace, parent: into}
		if err := p.add(s, d, depth); err != nil {
			return err
		}
	}
}

func (p *parser) add(s *scanner, d *directive, depth int) error {
	if d.name == "include" && !d.isBlock {
		return p.include(d, depth)
	}
	d.parent.children = append(d.parent.children, d)
	switch {
	case !d.isBlock:
		return nil
	case strings.HasSuffix(d.name, "_lua_block"):
		return s.skipScript()
	}
	return p.block(s, d, depth+1, closeBrace)
}

func (p *parser) include(d *directive, depth int) error {
	if len(d.args) != 1 {
		return fmt.Errorf("%s: include takes one file", d.place)
	}
	pattern := d.args[0]
	paths, err := filepath.Glob(p.path(strings.TrimPrefix(pattern, "/etc/nginx/")))
	if len(paths) == 0 {
		paths, err = filepath.Glob(p.path(pattern))
	}
	isPattern := strings.ContainsAny(pattern, "*?[")
	if err != nil || len(paths) == 0 && !isPattern && !isStock(pattern) {
		return fmt.Errorf("%s: the included file %q is not there", d.place, p.path(pattern))
	}
	for _, path := range paths {
		if isPattern && strings.HasPrefix(filepath.Base(path), ".") {
			continue
		}
		err := p.read(path, d.parent, depth+1)
		if err != nil && !strings.Contains(err.Error(), includedAt) {
			err = fmt.Errorf("%w%s%s", err, includedAt, d.place)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

const includedAt = "; included at "

// isStock reports whether a file comes with nginx, and has nothing to translate.
func isStock(path string) bool {
	stock := []string{"mime.types", "fastcgi_params", "fastcgi.conf", "uwsgi_params", "scgi_params"}
	return slices.Contains(stock, filepath.Base(path))
}

func (p *parser) path(name string) string {
	if name == "" || filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(p.dir, name)
}

type terminator string

const (
	endOfFile  terminator = ""
	openBrace  terminator = "{"
	closeBrace terminator = "}"
)

type scanner struct {
	text  string
	place Place
}

func (s *scanner) take(n int) string {
	taken := s.text[:n]
	s.text = s.text[n:]
	s.place.Line += strings.Count(taken, "\n")
	return taken
}

// statement returns the words up to the next terminator, and where they start.
func (s *scanner) statement() (words []string, place Place, end terminator, err error) {
	for {
		s.take(len(s.text) - len(strings.TrimLeft(s.text, " \t\r\n")))
		if words == nil {
			place = s.place
		}
		switch {
		case s.text == "":
			return words, place, endOfFile, nil
		case s.text[0] == '#':
			comment, _, _ := strings.Cut(s.text, "\n")
			s.take(len(comment))
		case strings.ContainsAny(s.text[:1], ";{}"):
			return words, place, terminator(s.take(1)), nil
		default:
			start := s.place
			word, err := s.word()
			if err != nil {
				return nil, start, endOfFile, err
			}
			words = append(words, word)
		}
	}
}

func (s *scanner) word() (string, error) {
	stops, quoted := " \t\r\n;{", s.text[0] == '"' || s.text[0] == '\''
	if quoted {
		stops = s.take(1)
	}
	n := 0
	for n < len(s.text) && strings.IndexByte(stops, s.text[n]) < 0 {
		if s.text[n] == '\\' || strings.HasPrefix(s.text[n:], "${") {
			n++
		}
		n++
	}
	if quoted && n >= len(s.text) {
		return "", errors.New("a quote is not closed")
	}
	word := s.take(min(n, len(s.text)))
	if quoted {
		s.take(1)
	}
	if !strings.Contains(word, `\`) {
		return word, nil
	}
	return strings.NewReplacer(`\"`, `"`, `\'`, `'`, `\\`, `\`, `\t`, "\t", `\r`, "\r", `\n`, "\n").Replace(word), nil
}

// skipScript passes over a block in another language, by its braces.
func (s *scanner) skipScript() error {
	start := s.place
	for open := 1; open > 0; {
		at := strings.IndexAny(s.text, "{}")
		if at < 0 {
			return fmt.Errorf(`%s: the script is not closed with "}"`, start)
		}
		if s.take(at + 1)[at] == '{' {
			open++
		} else {
			open--
		}
	}
	return nil
}
