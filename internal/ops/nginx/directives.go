package nginx

import (
	"fmt"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/base/glob"
)

// translated are the directives that the import reads. It lists those that it can't use where it meets them.
const translated = `http server location upstream map geo if set rewrite return break listen server_name allow deny
	limit_except internal limit_req limit_req_zone secure_link secure_link_md5 ssl ssl_certificate ssl_certificate_key
	set_real_ip_from real_ip_header client_max_body_size default_type gzip expires add_header error_page proxy_pass
	proxy_set_header proxy_hide_header proxy_ignore_headers proxy_pass_request_headers proxy_redirect
	proxy_intercept_errors proxy_connect_timeout proxy_read_timeout proxy_next_upstream proxy_cache proxy_cache_path
	proxy_cache_key proxy_cache_valid proxy_cache_bypass proxy_no_cache proxy_cache_use_stale proxy_ssl_certificate
	proxy_ssl_certificate_key proxy_ssl_trusted_certificate proxy_ssl_verify`

// needless are patterns of the directives that tune nginx itself, or that ask for what a node always does.
const needless = `user pid daemon master_process worker_* events load_module pcre_jit thread_pool env lock_file
	error_log types *_hash_max_size *_hash_bucket_size sendfile* tcp_no* aio* directio* output_buffers postpone_output
	read_ahead keepalive* lingering_* reset_timedout_connection send_timeout client_*_timeout client_*_buffer_size
	large_client_header_buffers *_temp_path *_temp_file_* server_tokens resolver* log_format log_not_found
	log_subrequest rewrite_log open_*_cache* uninitialized_variable_warn chunked_transfer_encoding
	underscores_in_headers ignore_invalid_headers http2* http3* quic_* ssl_session_* ssl_protocols ssl_ciphers
	ssl_prefer_server_ciphers ssl_dhparam ssl_ecdh_curve ssl_buffer_size ssl_early_data ssl_stapling*
	ssl_trusted_certificate gzip_comp_level gzip_types gzip_vary gzip_proxied gzip_min_length gzip_http_version
	gzip_buffers gzip_disable slice proxy_http_version proxy_buffer* proxy_busy_buffers_size proxy_request_buffering
	proxy_send_timeout proxy_socket_keepalive proxy_ignore_client_abort proxy_force_ranges proxy_cache_lock*
	proxy_cache_revalidate proxy_cache_background_update proxy_cache_min_uses proxy_cache_convert_head
	proxy_cache_max_range_offset proxy_next_upstream_* proxy_ssl_server_name proxy_ssl_protocols proxy_ssl_ciphers
	proxy_ssl_session_reuse proxy_ssl_verify_depth proxy_pass_header real_ip_recursive absolute_redirect
	port_in_redirect server_name_in_redirect recursive_error_pages zone satisfy auth_basic_user_file limit_*_log_level`

// nearest returns what comes closest to a directive that is not translated.
func nearest(name string) string {
	for _, hint := range [][2]string{
		{"{root,alias,index,try_files,autoindex*,gzip_static,charset*,etag,empty_gif,dav_*}",
			"local files are a web server's job; --rest names one as an origin"},
		{"{fastcgi,uwsgi,scgi,grpc,memcached}_*",
			"origins speak HTTP; --rest names a web server that can stand before this one"},
		{"{auth_jwt*,secure_link_*}", `a gateway checks JWTs and links of secure_link_md5 with "signed"`},
		{"{auth_*,ssl_verify_*,ssl_client_*}",
			`have the origin check each request, with "authorize", or sign URLs with "signed"`},
		{"{js_*,*lua*,perl*}", `there are no scripts; "routes" and "values" decide, and "bucket" signs for S3`},
		{"{sub_filter*,subs_filter*,xslt_*,ssi*,image_filter*,add_*_body}",
			"bodies are never rewritten; do that at the origin"},
		{"{proxy_connect*,stream,mail}", "a node serves HTTP, and neither CONNECT nor other protocols"},
		{"{stub_status,vhost_traffic_*,status*}", "the admin port has /metrics and a status page"},
		{"access_log", `the access log goes to standard output, in the form of "log.access"`},
		{"{limit_conn*,limit_rate*,limit_req_*}",
			`"rate_limit" bounds requests, and answers 429; "share" bounds a site`},
		{"{*hash,least_*,random,sticky}", `origins share URLs by their "weights"`},
		{"more_*", `"client_headers" sets and removes headers`},
		{"*cache_purge", `"purge_from" says who may send PURGE`},
		{"proxy_cookie_*", `"rewrite_locations" puts the public name and path into cookies`},
		{"proxy_pass_request_body", `"methods" and "max_body" keep bodies out`},
		{"proxy_ssl_name", `the certificate must be for "host_header"`},
		{"valid_referers", `a route with a condition on "header: Referer" can answer 403`},
		{"brotli*", `"compress" uses zstd and gzip`},
		{"acme_*", `"acme_hosts" fetches and renews certificates`},
		{"health_check", `"health" checks origins`},
	} {
		if glob.Match(hint[0], name) {
			return hint[1]
		}
	}
	return "there is no such setting; docs/recipes.md has a table of ours"
}

func isHarmless(d *directive) bool {
	line := strings.Join(append([]string{d.name}, d.args...), " ")
	isOff := d.arg(0) == "off" && !slices.Contains([]string{"merge_slashes", "proxy_pass_request_body"}, d.name)
	return isOff || line == "proxy_cache_methods GET HEAD" || line == "limit_req_status 429" ||
		glob.AnyFold(strings.Fields(needless), d.name)
}

// hasDirectives reports whether a block holds directives of HTTP, and not entries of its own kind.
func hasDirectives(d *directive) bool {
	return slices.Contains([]string{"http", "server", "location", "upstream", "if", "limit_except"}, d.name)
}

func (im *importer) listUnknown(block *directive) {
	known := strings.Fields(translated)
	for _, d := range block.children {
		switch {
		case hasDirectives(d):
			im.listUnknown(d)
		case im.remarks[Remark{d.place, d.name, nearest(d.name), true}]:
		case !slices.Contains(known, d.name) && !isHarmless(d):
			im.remark(d, nearest(d.name))
		}
	}
}

// checkShape refuses the directives that nginx would, as far as their translation depends on it.
func checkShape(block *directive) error {
	for _, d := range block.children {
		least, most := arity(d)
		needsBlock := hasDirectives(d) && block.name != "upstream" || d.name == "map" || d.name == "geo"
		switch {
		case len(d.args) < least || len(d.args) > most:
			return fmt.Errorf(`%s: %q can't have %d arguments; is a ";" missing?`, d.place, d.name, len(d.args))
		case needsBlock && !d.isBlock:
			return fmt.Errorf("%s: %q needs a block", d.place, d.name)
		case !needsBlock && d.isBlock && slices.Contains(strings.Fields(translated), d.name):
			return fmt.Errorf(`%s: %q takes no block; is a ";" missing?`, d.place, d.name)
		case hasDirectives(d):
			if err := checkShape(d); err != nil {
				return err
			}
		}
	}
	return nil
}

func arity(d *directive) (least, most int) {
	switch d.name {
	case "http", "break", "internal":
		return 0, 0
	case "proxy_pass", "allow", "deny", "upstream", "proxy_cache", "proxy_cache_key", "proxy_hide_header",
		"client_max_body_size", "ssl_certificate", "ssl_certificate_key", "root", "gzip", "default_type":
		return 1, 1
	case "location", "return", "geo", "expires":
		return 1, 2
	case "set", "map", "proxy_set_header":
		return 2, 2
	case "rewrite", "add_header":
		return 2, 3
	case "error_page":
		return 2, maxDirectives
	case "if", "listen", "limit_except", "proxy_cache_valid", "try_files":
		return 1, maxDirectives
	}
	return 0, maxDirectives
}
