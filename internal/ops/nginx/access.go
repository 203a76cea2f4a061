package nginx

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/iecdn/iecdn/internal/base/units"
)

// foreignAccessRules are the directives that may keep clients out, and that no route can stand in for.
func foreignAccessRules() []string {
	return strings.Fields(
		`auth_basic auth_request auth_jwt auth_pam auth_ldap auth_digest auth_gss auth_oidc auth_require
		ssl_verify_client ssl_reject_handshake secure_link_secret secure_link_hmac js_access modsecurity access_by_lua
		access_by_lua_block access_by_lua_file rewrite_by_lua rewrite_by_lua_block rewrite_by_lua_file
		server_rewrite_by_lua_block server_rewrite_by_lua_file`,
	)
}

func (t *translator) refuse(d *directive, why string, s state) {
	t.remarks[Remark{d.place, d.name, why, true}] = true
	t.add(route{
		Path: s.Path, Exact: s.Exact, Regex: s.Regex, When: s.When, Unless: s.Unless, Answer: answer{Status: 403},
	})
}

// guard adds the routes that refuse, and reports whether any request is left.
func (t *translator) guard(s state) bool {
	limit := first(s.location.own("limit_except"))
	if limit == nil || len(limit.children) == 0 {
		return t.guardBy(s.settings, s)
	}
	listed := condition{Methods: strings.Fields(strings.ToUpper(strings.Join(limit.args, " ")))}
	some := t.guardBy(s.settings, s.when(listed))
	others := t.guardBy(limit, s.unless(listed))
	return some || others
}

func (t *translator) guardBy(block *directive, s state) bool {
	for _, name := range foreignAccessRules() {
		if d := block.one(name); d != nil && d.arg(0) != "off" {
			t.refuse(d, nearest(name), s)
			return false
		}
	}
	rules := block.all("allow", "deny")
	var allowed []string
	for _, d := range rules {
		address := d.arg(0)
		_, err := parseNetwork(address)
		denied := s
		if len(allowed) > 0 {
			denied = s.unless(condition{Clients: slices.Clone(allowed)})
		}
		switch {
		case address == "unix:":
		case address == "all" && d.name == "allow":
			return true
		case address == "all":
			t.answer(answer{Status: 403}, denied)
			return len(allowed) > 0
		case err != nil:
			t.refuse(d, err.Error(), s)
			return false
		case d.name == "allow":
			allowed = append(allowed, address)
		default:
			t.deny(address, denied)
		}
	}
	return true
}

// deny puts the addresses of successive rules into one route.
func (t *translator) deny(address string, s state) {
	t.answer(answer{Status: 403}, s.when(condition{Clients: []string{address}}))
	routes := t.site.Routes
	if len(routes) < 2 {
		return
	}
	last, before := routes[len(routes)-1], routes[len(routes)-2]
	if len(before.When) != len(last.When) || len(before.When[len(s.When)].Clients) == 0 {
		return
	}
	clients := &before.When[len(s.When)].Clients
	before.When, last.When = before.When[:len(s.When)], s.When
	if fmt.Sprint(before) == fmt.Sprint(last) {
		*clients = append(*clients, address)
		t.site.Routes, t.routes = routes[:len(routes)-1], t.routes-1
	}
}

func parseNetwork(text string) (network units.Network, err error) {
	err = network.UnmarshalText([]byte(text))
	return network, err
}

func (t *translator) limitRate(s *state) {
	for i, d := range s.settings.all("limit_req") {
		zones := t.http.own("limit_req_zone")
		at := slices.IndexFunc(zones,
			func(z *directive) bool { return strings.HasPrefix(z.option("zone"), d.option("zone")+":") })
		if i > 0 || at < 0 || !strings.HasSuffix(zones[at].arg(0), "remote_addr") {
			t.remark(d, `a route has one "rate_limit", which counts by the client's address`)
			continue
		}
		count, unit, _ := strings.Cut(zones[at].option("rate"), "r/")
		rate, err := strconv.ParseUint(count, 10, 19)
		burst, _ := strconv.Atoi(d.option("burst")) // there may be none
		if t.accepts(zones[at], err) && rate > 0 {
			s.RateLimit = rateLimit{float64(rate), burst + 1}
		}
		if unit == "m" {
			s.RateLimit.PerSecond /= 60
		}
	}
}
