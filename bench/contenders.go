//go:build linux

package main

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/iecdn/iecdn/internal/demo"
)

func (l *lab) up(name string, flags ...string) *server {
	s := l.prepare(name)
	return l.start(s, l.binary, append([]string{"up", "--origin", "http://" + l.origin.addr, "--listen", s.addr, "--admin", "127.0.0.1:0"}, flags...)...)
}

// node starts one role with some lines of config. It listens on every address of s's port if wide.
func (l *lab) node(role string, wide bool, lines ...string) *server {
	s := l.prepare(role)
	listen := s.addr
	if wide {
		listen = strings.TrimPrefix(listen, "127.0.0.1")
	}
	lines = append(lines, fmt.Sprintf("name: %s%d\nlisten: '%s'\nadmin: 127.0.0.1:0\nnetwork_key_file: ../network.key", role, l.ports, listen))
	if strings.HasSuffix(role, "gress") {
		lines = append(lines, "content_key_file: ../content.key\nsites: [{hosts: '*', origins: 'http://"+l.origin.addr+"'}]")
	}
	return l.start(s, l.binary, role, "--config", l.write(s, "node.yaml", strings.Join(lines, "\n")))
}

const nginxFrame = `daemon off; pid pid; worker_processes auto; worker_rlimit_nofile 16384;
events { worker_connections 8192; }
http {
  access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; open_file_cache max=10000 inactive=1h;
  client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path f; uwsgi_temp_path u; scgi_temp_path s;
  proxy_cache_path cache keys_zone=cache:32m max_size=4g inactive=1h use_temp_path=off;
  proxy_http_version 1.1;
  upstream origin { server ORIGIN; keepalive 64; }
  SERVERS
}`

func (l *lab) nginxWith(s *server, servers string) *server {
	config := strings.NewReplacer("ORIGIN", l.origin.addr, "SERVERS", strings.ReplaceAll(servers, "LISTEN", s.addr+" reuseport")).Replace(nginxFrame)
	return l.start(s, "nginx", "-p", s.dir, "-e", "stderr", "-c", l.write(s, "nginx.conf", config))
}

const nginxCache = `proxy_pass http://origin; proxy_set_header Connection ""; proxy_cache cache;`

func (l *lab) nginx() *server {
	return l.nginxWith(l.prepare("nginx"), "server { listen LISTEN; location / { "+nginxCache+" } }")
}

func (l *lab) nginxSlice() *server {
	return l.nginxWith(l.prepare("nginx, slice 2m"),
		"server { listen LISTEN; location / { slice 2m; proxy_set_header Range $slice_range; proxy_cache_key $uri$slice_range; "+nginxCache+" } }")
}

// nginxTiers is an nginx without a cache, before an nginx parent cache over TLS 1.3.
func (l *lab) nginxTiers() *server {
	parent, s := l.freeAddr(), l.prepare("nginx before nginx")
	certificate, err := demo.Certificate("parent")
	key, other := x509.MarshalPKCS8PrivateKey(certificate.PrivateKey)
	if l.err = errors.Join(l.err, err, other); l.err != nil {
		return s
	}
	l.write(s, "cert", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Certificate[0]})))
	l.write(s, "key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	return l.nginxWith(s, `upstream parent { server `+parent+`; keepalive 128; keepalive_requests 100000000; }
  server { listen LISTEN; location / {
    proxy_pass https://parent; proxy_set_header Connection ""; proxy_ssl_protocols TLSv1.3;
    proxy_max_temp_file_size 0; proxy_buffer_size 64k; proxy_buffers 16 64k; proxy_busy_buffers_size 256k; } }
  server { listen `+parent+` ssl reuseport; ssl_certificate cert; ssl_certificate_key key; ssl_protocols TLSv1.3;
    ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256; location / { `+nginxCache+` } }`)
}

func (l *lab) varnish() *server {
	s := l.prepare("Varnish")
	// Its working directory must allow programs, which /dev/shm may not.
	work, err := os.MkdirTemp("", "iecdn-bench-varnish")
	l.err, s.dir = errors.Join(l.err, err), work
	return l.start(s, "varnishd", "-F", "-j", "none", "-n", work, "-a", s.addr, "-b", l.origin.addr, "-s", "malloc,1g")
}
