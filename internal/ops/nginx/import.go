// Package nginx translates a config of nginx into one for a node.
package nginx

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// Options are what a config of nginx leaves open.
type Options struct {
	// Prefix is where relative paths start. It is the file's directory if empty.
	Prefix string
	// Ports, if any, are the only ones to import.
	Ports []string
	// Hosts stand for all names at a default server that proxies to the client's host.
	Hosts []string
	// Rest is the origin for what only a web server can do, such as local files.
	Rest string
}

// Remark is a directive that is not carried over as it stands.
type Remark struct {
	Place     Place
	Directive string
	Text      string
	// Refused says that it is an access rule, in whose place requests are refused.
	Refused bool
}

func (r Remark) String() string {
	text := fmt.Sprintf("%s: %s: %s", r.Place, r.Directive, r.Text)
	if r.Refused {
		text += "; its route refuses all requests"
	}
	return strings.Join(strings.Fields(strings.ToValidUTF8(text, "?")), " ")
}

// Result is a node's config, and what it lacks.
type Result struct {
	Config  string
	Remarks []Remark
}

// maxRoutes bounds an import, since each "if" may double the routes of its location.
const maxRoutes = 20000

type importer struct {
	Options
	parser
	http    *directive
	servers []*server
	remarks map[Remark]bool
	routes  int
}

// Import reads a whole config, or a part of one that holds servers.
func Import(path string, options Options) (Result, error) {
	dir, err := filepath.Abs(cmp.Or(options.Prefix, filepath.Dir(path)))
	if err != nil {
		return Result{}, err
	}
	im := &importer{Options: options, parser: parser{dir: dir}}
	root := &directive{place: Place{path, 1}}
	if err := im.read(path, root, 0); err != nil {
		return Result{}, err
	}
	return im.translate(root)
}

func (im *importer) translate(root *directive) (Result, error) {
	im.remarks = make(map[Remark]bool)
	im.http = cmp.Or(first(root.own("http")), root)
	if err := checkShape(root); err != nil {
		return Result{}, err
	}
	for _, block := range im.http.own("server") {
		im.servers = append(im.servers, im.serverOf(block))
	}
	n := &node{Role: "node"}
	im.listen(n)
	im.storage(n)
	im.listUnknown(root)
	switch {
	case len(n.Sites) == 0:
		return Result{}, fmt.Errorf("%s: there is no server of HTTP to import", root.place)
	case im.routes > maxRoutes:
		return Result{}, fmt.Errorf("%s: the config would need more than %d routes", root.place, maxRoutes)
	}
	remarks := slices.SortedFunc(maps.Keys(im.remarks), func(a, b Remark) int {
		return cmp.Or(cmp.Compare(a.Place.File, b.Place.File), a.Place.Line-b.Place.Line, cmp.Compare(a.Text, b.Text))
	})
	return Result{n.String(), remarks}, nil
}

func (im *importer) remark(d *directive, text string) {
	im.remarks[Remark{d.place, d.name, text, false}] = true
}

// accepts lists a directive if there is an error.
func (im *importer) accepts(d *directive, err error) bool {
	if err != nil {
		im.remark(d, err.Error())
	}
	return err == nil
}

// storage puts the disk tier beside the first cache of nginx, and gives it the size of all.
func (im *importer) storage(n *node) {
	const smallest = 64 << 20
	var total int64
	for _, d := range im.http.own("proxy_cache_path") {
		n.DataDir = cmp.Or(n.DataDir, filepath.Clean(im.path(d.arg(0)))+".iecdn")
		if size, err := parseSize(cmp.Or(d.option("max_size"), "0")); im.accepts(d, err) {
			total += size
		}
	}
	if total > 0 {
		n.Disk = fmt.Sprint(max(total, smallest)>>20, "MiB")
	}
}
