package nginx

import (
	"fmt"
	"reflect"
	"regexp"
	"strconv"
	"strings"
)

// These types are the part of a node's config that an import writes. Their tags are its keys.

type node struct {
	Role          string        `key:"role"`
	Listen        string        `key:"listen"`
	ListenTLS     string        `key:"listen_tls"`
	Certificates  []certificate `key:"certificates"`
	TrustedEdges  []string      `key:"trusted_edges"`
	ProxyProtocol []string      `key:"proxy_protocol"`
	DataDir       string        `key:"data_dir"`
	Disk          string        `key:"disk"`
	Sites         []*site       `key:"sites,block"`
}

type certificate struct {
	CertFile string `key:"cert_file"`
	KeyFile  string `key:"key_file"`
}

type site struct {
	Hosts  []string `key:"hosts"`
	Values []value  `key:"values,block"`
	Routes []route  `key:"routes,block"`
}

// template is text in IECDN's form, whose variables stand in braces.
type template string

type condition struct {
	Methods []string   `key:"methods"`
	Scheme  string     `key:"scheme"`
	Clients []string   `key:"clients"`
	Text    template   `key:"text"`
	Is      []template `key:"is"`
	Matches string     `key:"matches"`
	// Gives is for the case of a value.
	Gives template `key:"gives"`
}

type value struct {
	Name    string      `key:"name"`
	Cases   []condition `key:"cases,block"`
	Default template    `key:"default"`
}

type route struct {
	Path        string      `key:"path"`
	Exact       string      `key:"exact"`
	Regex       string      `key:"regex"`
	When        []condition `key:"when"`
	Unless      []condition `key:"unless"`
	Answer      answer      `key:"answer"`
	Signed      signed      `key:"signed"`
	ReplacePath string      `key:"replace_path"`
	Rewrite     template    `key:"rewrite"`
	Restart     bool        `key:"restart"`

	Origins           []string    `key:"origins"`
	Weights           []int       `key:"weights"`
	HostHeader        string      `key:"host_header"`
	CA                string      `key:"ca_file"`
	ClientCertificate certificate `key:"client_certificate"`
	NextOriginOn      []int       `key:"next_origin_on"`
	FollowRedirects   []string    `key:"follow_redirects"`
	RewriteLocations  string      `key:"rewrite_locations"`
	ConnectTimeout    string      `key:"connect_timeout"`
	ResponseTimeout   string      `key:"response_timeout"`
	MaxBody           int64       `key:"max_body"`
	RequestHeaders    edits       `key:"request_headers"`
	ResponseHeaders   edits       `key:"response_headers"`

	Bypass                 bool       `key:"bypass"`
	IgnoreNoCache          bool       `key:"ignore_no_cache"`
	IgnoreSurrogateHeaders bool       `key:"ignore_surrogate_headers"`
	CacheKey               cacheKey   `key:"cache_key"`
	Lifetimes              []lifetime `key:"lifetimes"`
	StaleWhileRevalidate   string     `key:"stale_while_revalidate"`
	StaleIfError           string     `key:"stale_if_error"`

	Compress      bool         `key:"compress"`
	RateLimit     rateLimit    `key:"rate_limit"`
	ClientHeaders []clientRule `key:"client_headers,block"`
	ErrorPages    []errorPage  `key:"error_pages,block"`
}

type answer struct {
	Status   int      `key:"status"`
	Redirect template `key:"redirect"`
	Body     template `key:"body"`
	Type     string   `key:"type"`
}

type signed struct {
	SecureLink secureLink `key:"secure_link"`
}

type secureLink struct {
	Digest  template `key:"digest"`
	Expires template `key:"expires"`
	Of      template `key:"of"`
}

type header struct{ name, value string }

type edits struct {
	Remove []string `key:"remove"`
	Set    []header `key:"set"`
	Fill   []header `key:"fill"`
}

type cacheKey struct {
	IgnoreHost  bool     `key:"ignore_host"`
	IgnoreQuery []string `key:"ignore_query"`
	OnlyQuery   []string `key:"only_query"`
	SortQuery   bool     `key:"sort_query"`
	Extra       template `key:"extra"`
}

type lifetime struct {
	Statuses []int  `key:"statuses"`
	Default  string `key:"default"`
	Force    string `key:"force"`
}

type rateLimit struct {
	PerSecond float64 `key:"per_second"`
	Burst     int     `key:"burst"`
}

type clientRule struct {
	Statuses []int    `key:"statuses"`
	Remove   []string `key:"remove"`
	Expires  string   `key:"expires"`
	Set      []header `key:"set"`
	Add      []header `key:"add"`
}

type errorPage struct {
	Statuses   []int    `key:"statuses"`
	Status     int      `key:"status"`
	Redirect   template `key:"redirect"`
	Body       template `key:"body"`
	Type       string   `key:"type"`
	Page       string   `key:"page"`
	FromOrigin string   `key:"from_origin"`
}

// printer writes YAML, without the keys that are unset.
type printer struct {
	strings.Builder
	plain *regexp.Regexp
}

func (n *node) String() string {
	p := printer{plain: regexp.MustCompile(`^[A-Za-z0-9/][\w/.-]*$`)}
	p.block(reflect.ValueOf(n), "", "")
	return p.String()
}

// block writes a mapping with a line for each key. The first starts with lead.
func (p *printer) block(mapping reflect.Value, lead, indent string) {
	for field, v := range reflect.Indirect(mapping).Fields() {
		key, isBlock := strings.CutSuffix(field.Tag.Get("key"), ",block")
		switch {
		case isUnset(v):
			continue
		case isBlock:
			fmt.Fprintf(p, "%s%s:\n", lead, key)
			for _, item := range v.Seq2() {
				p.block(item, indent+"  - ", indent+"    ")
			}
		default:
			fmt.Fprintf(p, "%s%s: %s\n", lead, key, p.flow(v))
		}
		lead = indent
	}
}

func isUnset(v reflect.Value) bool { return v.IsZero() || v.Kind() == reflect.Slice && v.Len() == 0 }

func (p *printer) flow(v reflect.Value) string {
	var items []string
	headers, areHeaders := reflect.TypeAssert[[]header](v)
	switch {
	case areHeaders:
		for _, h := range headers {
			items = append(items, p.quote(h.name)+": "+p.quote(h.value))
		}
	case v.Kind() == reflect.Struct:
		for field, inner := range v.Fields() {
			if !isUnset(inner) {
				items = append(items, field.Tag.Get("key")+": "+p.flow(inner))
			}
		}
	case v.Kind() == reflect.Slice:
		for _, item := range v.Seq2() {
			items = append(items, p.flow(item))
		}
		return "[" + strings.Join(items, ", ") + "]"
	case v.Kind() == reflect.String:
		return p.quote(v.String())
	default:
		return fmt.Sprint(v)
	}
	return "{" + strings.Join(items, ", ") + "}"
}

func (p *printer) quote(text string) string {
	switch quoted := strconv.Quote(text); {
	case p.plain.MatchString(text) && !strings.EqualFold(text, "null"):
		return text
	case strings.Contains(quoted, `\`) && strings.IndexFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) < 0:
		return "'" + strings.ReplaceAll(text, "'", "''") + "'"
	default:
		return quoted
	}
}
