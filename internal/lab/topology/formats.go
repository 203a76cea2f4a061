package topology

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/textfile"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/base/yamlfile"
)

func number(text string, least, most float64) (float64, bool) {
	x, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	return x, err == nil && x >= least && x <= most
}

func milliseconds(text string) (time.Duration, bool) {
	ms, ok := number(text, 0, 60_000)
	return time.Duration(ms * float64(time.Millisecond)), ok
}

// readLatencies reads Rocketfuel's "from to milliseconds", which lists each direction.
func (b *builder) readLatencies(text string) error {
	seen := make(map[[2]int]bool)
	for line, item := range textfile.Items(text) {
		fields := strings.Fields(item)
		delay, ok := milliseconds(fields[len(fields)-1])
		if len(fields) != 3 || !ok {
			return b.errorf(line, `expected "from to milliseconds", but found %.80q`, item)
		}
		ends := [2]int{b.site(fields[0]), b.site(fields[1])}
		b.link(Link{A: ends[0], B: ends[1], Delay: delay}, seen[ends])
		seen[ends] = true
	}
	return nil
}

// readRouterMap reads Rocketfuel's "uid @place … -> <uid> <uid> … =name".
// Routers of other networks, whose numbers are negative, are left out.
func (b *builder) readRouterMap(text string) error {
	for line, item := range textfile.Items(text) {
		if item[0] == '-' {
			continue
		}
		head, tail, arrow := strings.Cut(item, "->")
		var uid uint
		if _, err := fmt.Sscan(head, &uid); err != nil || !arrow {
			return b.errorf(line, `expected "uid @place -> <uid> …", but found %.80q`, item)
		}
		site := b.site(fmt.Sprint(uid))
		for word := range strings.FieldsSeq(tail) {
			if _, err := fmt.Sscanf(word, "<%d>", &uid); err == nil {
				b.link(Link{A: site, B: b.site(fmt.Sprint(uid)), Delay: unknownDelay}, false)
			} else if word[0] == '<' {
				return b.errorf(line, "%.80q is not a neighbour such as <12>", word)
			}
		}
	}
	return nil
}

// element is a key, node or edge of GraphML.
type element struct {
	ID     string `xml:"id,attr"`
	Name   string `xml:"attr.name,attr"`
	Source string `xml:"source,attr"`
	Target string `xml:"target,attr"`
	Data   []struct {
		Key  string `xml:"key,attr"`
		Text string `xml:",chardata"`
	} `xml:"data"`

	line   int
	values map[string]string
}

func xmlDecoder(text string) *xml.Decoder {
	decoder := xml.NewDecoder(strings.NewReader(text))
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil } // decoded already
	return decoder
}

// checkXMLDepth reads raw tokens, for which the decoder keeps no stack.
func (b *builder) checkXMLDepth(text string) error {
	decoder := xmlDecoder(text)
	for depth := 0; depth <= yamlfile.MaxDepth; {
		token, _ := decoder.RawToken() // the real reading reports errors
		switch token.(type) {
		case nil:
			return nil
		case xml.StartElement:
			depth++
		case xml.EndElement:
			depth = max(0, depth-1)
		}
	}
	line, _ := decoder.InputPos()
	return b.errorf(line, "elements are nested more than %d deep", yamlfile.MaxDepth)
}

func (b *builder) readGraphML(text string) error {
	if err := b.checkXMLDepth(text); err != nil {
		return err
	}
	decoder := xmlDecoder(text)
	keys := make(map[string]string)
	found := make(map[string][]element)
	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return b.addElements(found["node"], found["edge"])
		}
		e := element{values: make(map[string]string)}
		e.line, _ = decoder.InputPos()
		start, _ := token.(xml.StartElement)
		if kind := start.Name.Local; kind == "key" || kind == "node" || kind == "edge" {
			err = decoder.DecodeElement(&e, &start)
			if kind == "key" {
				keys[e.ID] = strings.ToLower(e.Name)
			}
			for _, d := range e.Data {
				e.values[keys[d.Key]] = strings.TrimSpace(d.Text)
			}
			found[kind] = append(found[kind], e)
		}
		if err != nil {
			line, _ := decoder.InputPos()
			return b.errorf(line, "%s", err)
		}
	}
}

func (b *builder) addElements(nodes, edges []element) error {
	labels := make(map[string]bool)
	for _, e := range nodes {
		site := b.site(e.ID)
		if label := strings.Join(strings.Fields(e.values["label"]), " "); labels[label] {
			b.Sites[site].Name = label + " " + e.ID
		} else if label != "" {
			b.Sites[site].Name, labels[label] = label, true
		}
		north := cmp.Or(e.values["latitude"], e.values["lat"])
		east := cmp.Or(e.values["longitude"], e.values["lon"])
		latitude, ok1 := number(north, -90, 90)
		if longitude, ok2 := number(east, -360, 360); ok1 && ok2 {
			b.places[site] = place{latitude, longitude}
		} else if north+east != "" {
			return b.errorf(e.line, "%.40q and %.40q are not a latitude and a longitude", north, east)
		}
	}
	for _, e := range edges {
		from, ok1 := b.index[e.Source]
		to, ok2 := b.index[e.Target]
		if !ok1 || !ok2 {
			return b.errorf(e.line, "the edge from %.40q to %.40q names a node that is not there", e.Source, e.Target)
		}
		l, ok := Link{A: from, B: to, Delay: unknownDelay}, true
		if delay := cmp.Or(e.values["delay"], e.values["latency"]); delay != "" {
			l.Delay, ok = milliseconds(delay)
		}
		bits, sound := number(cmp.Or(e.values["linkspeedraw"], "0"), 0, 1e16)
		l.Capacity = units.Rate(bits / 8)
		if !ok || !sound {
			return b.errorf(e.line, "the edge's delay in milliseconds or its LinkSpeedRaw is not a number")
		}
		b.link(l, true)
	}
	return nil
}

// document is our own format. docs/simulator.md describes it.
type document struct {
	Version int `yaml:"version"`
	Links   []struct {
		From     string         `yaml:"from"`
		To       string         `yaml:"to"`
		Delay    *time.Duration `yaml:"delay"`
		Capacity units.Rate     `yaml:"capacity"`
	} `yaml:"links"`
	Storage []struct {
		Site string     `yaml:"site"`
		Size units.Size `yaml:"size"`
	} `yaml:"storage"`
	Ingresses []string `yaml:"ingresses"`
	Egresses  []string `yaml:"egresses"`
}

func readYAML(path string) (*Graph, error) {
	var doc document
	file, err := yamlfile.Open(path)
	if err == nil {
		err = yamlfile.Decode(file, &doc)
	}
	if err != nil {
		return nil, err
	}
	if doc.Version > 1 {
		return nil, fmt.Errorf("%s: version %d, but this release reads 1", file.Where("version"), doc.Version)
	}
	b := newBuilder(path)
	for i, l := range doc.Links {
		delay := *cmp.Or(l.Delay, new(time.Duration(unknownDelay)))
		if l.From == "" || l.To == "" || l.From == l.To || delay > time.Minute {
			return nil, fmt.Errorf(`%s: a link needs two sites, "from" and "to", and a delay of at most 1m`,
				file.Where(fmt.Sprint("links.", i)))
		}
		b.link(Link{b.site(l.From), b.site(l.To), delay, l.Capacity}, true)
	}
	for i, s := range doc.Storage {
		sites, err := b.Find([]string{s.Site})
		if err != nil {
			return nil, fmt.Errorf("%s: %w", file.Where(fmt.Sprint("storage.", i)), err)
		}
		b.Sites[sites[0]].Storage = &s.Size
	}
	b.Ingresses, err = b.Find(doc.Ingresses)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Where("ingresses"), err)
	}
	b.Egresses, err = b.Find(doc.Egresses)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Where("egresses"), err)
	}
	return b.finish()
}

// YAML returns the graph in our own format.
func (g *Graph) YAML() string {
	var text strings.Builder
	text.WriteString("version: 1\nlinks:\n")
	for _, l := range g.Links {
		fmt.Fprintf(&text, "  - {from: %q, to: %q, delay: %s", g.Sites[l.A].Name, g.Sites[l.B].Name, l.Delay)
		if l.Capacity > 0 {
			fmt.Fprint(&text, ", capacity: ", l.Capacity)
		}
		text.WriteString("}\n")
	}
	var ingresses, egresses, storage []string
	for i, s := range g.Sites {
		if slices.Contains(g.Ingresses, i) {
			ingresses = append(ingresses, strconv.Quote(s.Name))
		}
		if slices.Contains(g.Egresses, i) {
			egresses = append(egresses, strconv.Quote(s.Name))
		}
		if s.Storage != nil {
			storage = append(storage, fmt.Sprintf("\n  {site: %q, size: %d}", s.Name, int64(*s.Storage)))
		}
	}
	fmt.Fprintf(&text, "ingresses: [%s]\negresses: [%s]\nstorage: [%s]\n",
		strings.Join(ingresses, ", "), strings.Join(egresses, ", "), strings.Join(storage, ","))
	return text.String()
}
