//go:build linux

package main

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/iecdn/iecdn/internal/ops/demo"
)

func (l *lab) up(name string, flags ...string) *server {
	return l.upWith(name, append(flags, "--origin", "http://"+l.origin.addr)...)
}

// upWith is up for flags that name the sites.
func (l *lab) upWith(name string, flags ...string) *server {
	s := l.prepare(name)
	s.admin = l.freeAddr()
	common := []string{"up", "--listen", s.addr, "--admin", s.admin, "--transport", l.transport}
	return l.start(s, l.binary, append(common, flags...)...)
}

// node starts one role with some lines of config. It listens on every address of s's port if wide.
func (l *lab) node(role string, wide bool, lines ...string) *server {
	s := l.prepare(role)
	s.admin = l.freeAddr()
	listen := s.addr
	if wide {
		listen = strings.TrimPrefix(listen, "127.0.0.1")
	}
	lines = append(lines, fmt.Sprintf("name: %s%d\nlisten: '%s'\nadmin: %s\nnetwork_key_file: ../network.key",
		role, l.ports, listen, s.admin))
	if strings.HasSuffix(role, "gress") || role == "node" {
		lines = append(lines,
			"content_key_file: ../content.key\nsites: [{hosts: '*', origins: 'http://"+l.origin.addr+"'}]")
	}
	return l.start(s, l.binary, role, "--config", l.write(s, "node.yaml", strings.Join(lines, "\n")))
}

const nginxFrame = `daemon off; pid pid; worker_processes auto; worker_rlimit_nofile 16384;
events { worker_connections 8192; }
http {
  access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; open_file_cache max=10000 inactive=1h;
  client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path f; uwsgi_temp_path u; scgi_temp_path s;
  proxy_cache_path cache keys_zone=cache:256m max_size=4g inactive=1h use_temp_path=off;
  proxy_http_version 1.1;
  upstream origin { server ORIGIN; keepalive 64; }
  SERVERS
}`

func (l *lab) nginxWith(s *server, servers string) *server {
	servers = strings.ReplaceAll(servers, "LISTEN", s.addr+" reuseport")
	config := strings.NewReplacer("ORIGIN", l.origin.addr, "SERVERS", servers).Replace(nginxFrame)
	return l.start(s, "nginx", "-p", s.dir, "-e", "stderr", "-c", l.write(s, "nginx.conf", config))
}

const nginxCache = `proxy_pass http://origin; proxy_set_header Connection ""; proxy_cache cache;`

// nginxBuffers spare a cache the many small reads of its defaults.
const nginxBuffers = " proxy_buffer_size 64k; proxy_buffers 16 64k; proxy_busy_buffers_size 256k; "

func (l *lab) nginx() *server {
	return l.nginxWith(l.prepare("nginx"), "server { listen LISTEN; location / { "+nginxCache+" } }")
}

// nginxForMisses does without tcp_nopush, which helps hits, but leaves it idle for most of a run of misses.
func (l *lab) nginxForMisses() *server {
	const location = "location / { " + nginxCache + nginxBuffers + " }"
	return l.nginxWith(l.prepare("nginx"), "server { listen LISTEN; tcp_nopush off; "+location+" }")
}

func (l *lab) nginxSlice() *server {
	return l.nginxWith(l.prepare("nginx, slice 2m"),
		"server { listen LISTEN; location / { slice 2m; proxy_set_header Range $slice_range; proxy_cache_key "+
			"$uri$slice_range; "+nginxCache+" } }")
}

// nginxTiers is an nginx without a cache, before an nginx parent cache over TLS 1.3.
func (l *lab) nginxTiers() *server { return l.nginxBefore("nginx before nginx", l.freeAddr()) }

// nginxTier is one of three like machines, which hashes URLs over the caches of all.
func (l *lab) nginxTier() *server {
	return l.nginxBefore("three nginx", l.freeAddr(), l.freeAddr(), l.freeAddr())
}

func (l *lab) nginxBefore(name string, parents ...string) *server {
	s := l.prepare(name)
	l.certify(s)
	members, listens := "", ""
	for _, parent := range parents {
		members += "server " + parent + "; "
		listens += "listen " + parent + " ssl reuseport; "
	}
	return l.nginxWith(s, `upstream parent { hash $request_uri consistent; `+members+`
    keepalive 128; keepalive_requests 100000000; }
  server { listen LISTEN; location / {
    proxy_pass https://parent; proxy_set_header Connection ""; proxy_ssl_protocols TLSv1.3;
    proxy_max_temp_file_size 0; `+nginxBuffers+` } }
  server { `+listens+`ssl_certificate cert; ssl_certificate_key key; ssl_protocols TLSv1.3;
    ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256; location / { `+nginxCache+` } }`)
}

func (l *lab) varnish() *server {
	s := l.prepare("Varnish")
	// Its working directory must allow programs, which /dev/shm may not.
	work, err := os.MkdirTemp("", "iecdn-bench-varnish")
	l.err, s.dir = errors.Join(l.err, err), work
	return l.start(s, "varnishd", "-F", "-j", "none", "-n", work, "-a", s.addr, "-b", l.origin.addr, "-s", "malloc,1g")
}

// certify writes the files cert and key.
func (l *lab) certify(s *server) {
	certificate, err := demo.Certificate("parent")
	key, other := x509.MarshalPKCS8PrivateKey(certificate.PrivateKey)
	l.err = errors.Join(l.err, err, other)
	if l.err != nil {
		return
	}
	l.write(s, "cert", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Certificate[0]})))
	l.write(s, "key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

// nginxSecure is a cache that speaks HTTP/1.1 and HTTP/2 over TLS 1.3.
func (l *lab) nginxSecure() *server {
	s := l.prepare("nginx")
	s.secure = true
	l.certify(s)
	return l.nginxWith(s, `server { listen LISTEN ssl http2; ssl_certificate cert; ssl_certificate_key key;
    ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256; location / { `+nginxCache+` } }`)
}

// nginxShards is an nginx without a cache, which hashes URLs over some parent caches. Their
// zones bound them: max_size is enforced only every 10 s, and a quick replay would overrun it.
// Its caches keep no file open, since they would go on serving those that they have evicted.
func (l *lab) nginxShards(shards int) *server {
	var upstream, parents string
	for i := range shards {
		address := l.freeAddr()
		upstream += "server " + address + "; "
		parents += fmt.Sprintf(`proxy_cache_path shard%[1]d keys_zone=shard%[1]d:64k use_temp_path=off;
  server { listen %[2]s; location / { proxy_pass http://origin; proxy_set_header Connection "";
		proxy_cache shard%[1]d; open_file_cache off; } }
`, i, address)
	}
	return l.nginxWith(l.prepare("nginx, hash consistent"),
		parents+`upstream shards { hash $request_uri consistent; `+upstream+`keepalive 64; }
  server { listen LISTEN; location / { proxy_pass http://shards; proxy_set_header Connection "";
		proxy_max_temp_file_size 0; } }`)
}

// nginxOrigin serves a file for each object whatever the query is, and so takes little of the two cores.
// A query that starts with "private" is not to be stored.
func (l *lab) nginxOrigin(objects ...object) (restore func()) {
	s := l.prepare("origin")
	for _, o := range objects {
		content, err := io.ReadAll(o.content())
		l.err = errors.Join(l.err, err, os.MkdirAll(filepath.Join(s.dir, filepath.Dir(o.path())), 0o755))
		l.write(s, o.path(), string(content))
	}
	l.nginxWith(s, `map $args $control { default max-age=86400; ~^private no-store; }
  server { listen LISTEN; root .; default_type application/octet-stream; add_header Cache-Control $control; }`)
	own := l.origin.addr
	l.origin.addr = s.addr
	return func() { l.origin.addr = own }
}
