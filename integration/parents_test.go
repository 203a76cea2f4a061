package integration

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"hash/crc32"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/scene"
)

// countingProxy is an origin that may relay to a server.
func countingProxy(
	t *testing.T,
	to string,
	change func(http.ResponseWriter, *http.Request, http.Handler),
) *scene.Origin {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: to})
	return scene.NewOrigin(t).Handle("*", func(w http.ResponseWriter, r *http.Request) { change(w, r, proxy) })
}

// imageDir writes an image of one layer, in skopeo's format "dir".
func imageDir(t *testing.T, layer []byte) string {
	dir := t.TempDir()
	blob := func(kind string, content []byte) string {
		digest := fmt.Sprintf("%x", sha256.Sum256(content))
		scene.Write(t, dir, digest, string(content))
		return fmt.Sprintf(
			`{"mediaType":"application/vnd.docker.%s","size":%d,"digest":"sha256:%s"}`,
			kind,
			len(content),
			digest,
		)
	}
	var packed bytes.Buffer
	packer, _ := gzip.NewWriterLevel(&packed, gzip.NoCompression)
	_, err := packer.Write(layer)
	scene.Must(t, errors.Join(err, packer.Close()))
	settings := fmt.Appendf(
		nil,
		`{"architecture":"amd64","os":"linux","rootfs":{"type":"layers","diff_ids":["sha256:%x"]}}`,
		sha256.Sum256(layer),
	)
	scene.Write(t, dir, "manifest.json", fmt.Sprintf(
		`{"schemaVersion":2,"mediaType":"application/vnd.docker.distribution.manifest.v2+json","config":%s,"layers":[%s]}`,
		blob("container.image.v1+json", settings),
		blob("image.rootfs.diff.tar.gzip", packed.Bytes()),
	))
	scene.Write(t, dir, "version", "Directory Transport Version: 1.1\n")
	return dir
}

func TestSkopeoPullsFromARegistryWithAPassword(t *testing.T) {
	t.Parallel()
	slow(t)
	const size = 6 * MiB
	dir, address := t.TempDir(), scene.FreeAddr(t)
	hash, err := bcrypt.GenerateFromPassword([]byte("right"), bcrypt.MinCost)
	scene.Must(t, err)
	scene.Spawn(t, dir, scene.Need(t, "docker-registry"), "serve", scene.Write(t, dir, "registry.yml", fmt.Sprintf(
		"version: 0.1\nstorage: {filesystem: {rootdirectory: %s/data}}\nhttp: {addr: '%s'}\nauth: {htpasswd: "+
			"{realm: test, path: %s}}\n",
		dir,
		address,
		scene.Write(t, dir, "passwords", "user:"+string(hash)),
	)))
	scene.Listening(t, address)
	scene.Run(
		t,
		dir,
		scene.Need(t, "skopeo"),
		"copy",
		"--insecure-policy",
		"--dest-tls-verify=false",
		"--dest-creds",
		"user:right",
		"dir:"+imageDir(t, scene.Bytes("layer", size)),
		"docker://"+address+"/image:1",
	)

	storage := countingProxy(t, address, func(w http.ResponseWriter, r *http.Request, registry http.Handler) {
		if expires, _ := strconv.ParseInt(r.URL.Query().Get("expires"), 10, 64); time.Now().UnixMilli() > expires {
			http.Error(w, "expired", http.StatusForbidden)
			return
		}
		r.SetBasicAuth("user", "right")
		registry.ServeHTTP(w, r)
	})
	for _, redirects := range []bool{false, true} {
		origin := countingProxy(t, address, func(w http.ResponseWriter, r *http.Request, registry http.Handler) {
			if _, password, _ := r.BasicAuth(); redirects && password == "right" &&
				strings.Contains(r.URL.Path, "/blobs/") {
				signed := fmt.Sprint(storage.URL, r.URL.Path, "?expires=", time.Now().Add(2*time.Second).UnixMilli())
				http.Redirect(w, r, signed, http.StatusTemporaryRedirect)
				return
			}
			registry.ServeHTTP(w, r)
		})
		rules := recipe(
			t,
			registryRecipe,
			"https://registry.example.com",
			origin.URL,
			"storage.example.com",
			"127.0.0.1",
		)
		net := scene.NewNetwork(t, origin.URL, "paris - core - egress, lyon - core", rules, fullChunks, trustLoopback)
		pull := func(ingress, password string) []string {
			// Both stand for one name, as they would behind a load balancer.
			front := countingProxy(
				t,
				net.Nodes[ingress].Addr,
				func(w http.ResponseWriter, r *http.Request, next http.Handler) {
					r.Host = scene.Host
					next.ServeHTTP(w, r)
				},
			)
			source := "docker://" + strings.TrimPrefix(front.URL, "http://") + "/image:1"
			return []string{
				"copy",
				"--insecure-policy",
				"--src-tls-verify=false",
				"--src-creds",
				"user:" + password,
				source,
				"dir:" + t.TempDir(),
			}
		}
		for _, ingress := range []string{"paris", "lyon", "paris"} {
			scene.Run(t, dir, "skopeo", pull(ingress, "right")...)
		}
		atMost(t, "times that the layer left the storage", float64(origin.Sent()+storage.Sent())/size, 1.01)
		scene.Contains(t, scene.Fails(t, dir, "skopeo", pull("lyon", "wrong")...), "authentication required")
		blobs := slices.DeleteFunc(
			slices.Clone(origin.Requests()),
			func(r *http.Request) bool { return !strings.Contains(r.URL.Path, "/blobs/") },
		)
		net.Get(blobs[len(blobs)-1].URL.Path, "Authorization: Basic dXNlcjp3cm9uZw==").Is(401)
	}
}

func TestAptUpdatesAndDownloads(t *testing.T) {
	t.Parallel()
	slow(t)
	origin, dir := scene.NewOrigin(t), t.TempDir()
	net := scene.Simple(t, origin.URL, recipe(t, debianRecipe, "https://deb.debian.org", origin.URL))
	serve := func(version int, path string, content []byte) {
		modified := time.Date(2024, time.January, version, 0, 0, 0, 0, time.UTC)
		origin.Handle("/debian"+path, func(w http.ResponseWriter, r *http.Request) {
			http.ServeContent(w, r, "", modified, bytes.NewReader(content))
		})
	}
	scene.Must(t, os.MkdirAll(filepath.Join(dir, "lists/partial"), 0o755))
	scene.Write(t, dir, "status", "")
	scene.Write(t, dir, "sources.list", "deb [trusted=yes arch=all] http://"+net.Addr+" stable main\n")
	apt := func(args ...string) {
		for _, option := range []string{
			"Dir::Etc::SourceList=" + dir + "/sources.list", "Dir::Etc::SourceParts=-", "Dir::State=" + dir, "Dir::Cache=" + dir,
			"Dir::State::Status=" + dir + "/status", "APT::Sandbox::User=root", "Acquire::http::Proxy::127.0.0.1=DIRECT", "APT::Update::Error-Mode=any",
		} {
			args = append(args, "-o", option)
		}
		scene.Run(t, dir, scene.Need(t, "apt-get"), args...)
	}
	for version := 1; version <= 2; version++ {
		name, content := fmt.Sprintf("hello_%d_all.deb", version), scene.Bytes(fmt.Sprint(version), 3*C)
		index := fmt.Appendf(
			nil,
			"Package: hello\nVersion: %d\nArchitecture: all\nFilename: pool/%s\nSize: %d\nSHA256: %x\n\n",
			version,
			name,
			len(content),
			sha256.Sum256(content),
		)
		serve(version, "/pool/"+name, content)
		serve(version, "/dists/stable/main/binary-all/Packages", index)
		serve(version, "/dists/stable/Release", fmt.Appendf(
			nil,
			"Suite: stable\nComponents: main\nArchitectures: all\nDate: Mon, 0%d Jan 2024 00:00:00 UTC\nSHA256:\n "+
				"%x %d main/binary-all/Packages\n",
			version,
			sha256.Sum256(index),
			len(index),
		))
		apt("update")
		apt("download", "hello")
		got, err := os.ReadFile(filepath.Join(dir, name))
		scene.Must(t, err)
		scene.Equal(t, name, bytes.Equal(got, content), true)
	}
}

func bucket(t *testing.T, size int) (*scene.Origin, *scene.Network) {
	origin := scene.NewOrigin(t).Handle("*", scene.Text(403, "<AWSAccessKeyId>ours</AWSAccessKeyId>"))
	checksum := binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(scene.Bytes("f", size)))
	origin.Handle("/my-bucket/public/b/a b+c", func(w http.ResponseWriter, r *http.Request) {
		scene.Contains(t, r.Header.Get("Authorization"), "Credential=ours/", "/eu-west-1/s3/")
		scene.Equal(t, "the target", r.RequestURI, "/my-bucket/public/b/a%20b%2Bc")
		if r.Header.Get("Range") == "" && r.Header.Get("X-Amz-Checksum-Mode") == "ENABLED" {
			w.Header().Set("X-Amz-Checksum-Crc32", base64.StdEncoding.EncodeToString(checksum))
		}
		scene.Version("f", int64(size), "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT")(w, r)
	})
	keys := scene.Write(
		t,
		t.TempDir(),
		"credentials",
		"[default]\naws_access_key_id=ours\naws_secret_access_key=secret\n",
	)
	rules := recipe(
		t,
		bucketRecipe,
		"https://s3.eu-west-1.amazonaws.com",
		origin.URL,
		"{region:",
		"{credentials_file: "+keys+", region:",
	)
	return origin, scene.Simple(t, origin.URL, rules, fullChunks, func(c *config.Config) { c.Cache = 128 * MiB })
}

func TestBucketServesObjectsAndNothingElse(t *testing.T) {
	t.Parallel()
	origin, net := bucket(t, 100)
	net.Get("/b/a%20b+c", "Authorization: theirs", "X-Amz-Request-Payer: requester").HasBody(scene.Bytes("f", 100))
	scene.Equal(t, "a client's header", origin.Last().Header.Get("X-Amz-Request-Payer"), "")
	net.Get("/b/a%20b+c", "Authorization: theirs").CameFrom("ingress")
	for request, status := range map[string]string{
		"GET /": "403", "GET /b/": "403", "GET /b%2f": "403", "GET /b/x?acl": "403", "GET /?list-type=2": "403",
		"GET /../other": "400", "GET /%2e%2e/other": "400", "PUT /b/x": "405", "DELETE /b/x": "405", "OPTIONS *": "405",
	} {
		scene.Contains(t, net.Raw(request+" HTTP/1.0\r\nHost: site.test\r\n\r\n"), " "+status+" ")
	}
	origin.WasAsked(1)
	net.Get("/missing").Is(403).HasText("")
}

func TestAWSCLICopiesWithChecksums(t *testing.T) {
	t.Parallel()
	scene.Long(t)
	const size = 100 * MiB
	origin, net := bucket(t, size)
	dir := t.TempDir()
	for _, command := range [][]string{
		{"s3api", "get-object", "--bucket", "b", "--key", "a b+c", "--checksum-mode", "ENABLED", "whole"},
		{"s3", "cp", "--no-progress", "s3://b/a b+c", "parts"},
	} {
		out := scene.Run(t, dir, "env", append([]string{
			"AWS_ACCESS_KEY_ID=theirs",
			"AWS_SECRET_ACCESS_KEY=theirs",
			"AWS_EC2_METADATA_DISABLED=true",
			"AWS_DEFAULT_REGION=us-east-1",
			"AWS_RESPONSE_CHECKSUM_VALIDATION=when_supported",
			scene.Need(t, "aws"),
			"--endpoint-url",
			"http://" + net.Addr,
		}, command...)...)
		scene.Equal(t, "a checksum came", strings.Contains(out, "ChecksumCRC32"), command[0] == "s3api")
		got, err := os.ReadFile(filepath.Join(dir, command[len(command)-1]))
		scene.Must(t, err)
		scene.Equal(t, "the copy", bytes.Equal(got, scene.Bytes("f", size)), true)
	}
	origin.SentAtMost(size)
}

func writeCertificate(t *testing.T, dir, name string) {
	certificate, err := demo.Certificate(name)
	scene.Must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(certificate.PrivateKey)
	scene.Must(t, err)
	scene.Write(
		t,
		dir,
		"cert",
		string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Certificate[0]})),
	)
	scene.Write(t, dir, "key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

func TestOriginSeesTheClientBehindHAProxy(t *testing.T) {
	t.Parallel()
	slow(t)
	dir := t.TempDir()
	writeCertificate(t, dir, scene.Host)
	certificate, err := tls.LoadX509KeyPair(filepath.Join(dir, "cert"), filepath.Join(dir, "key"))
	scene.Must(t, err)
	origin, net := simple(t, func(c *config.Config) {
		c.ProxyProtocol = []units.Network{{Prefix: netip.MustParsePrefix("127.0.0.1/32")}}
		c.Listen = "127.0.0.1:0"
		c.ListenTLS = "localhost:0"
		c.Secrets.Certificates = []tls.Certificate{certificate}
	})
	ingress := net.Nodes["ingress"]
	plain := scene.FreeAddr(t)
	secure := scene.FreeAddr(t)
	scene.Spawn(t, dir, scene.Need(t, "haproxy"), "-db", "-f", scene.Write(t, dir, "haproxy.cfg", fmt.Sprintf(
		"defaults\n timeout connect 30s\n timeout client 30s\n timeout server 30s\n"+
			"listen plain\n bind %s\n server a %s send-proxy\nlisten secure\n bind %s\n server a %s send-proxy-v2\n",
		plain, ingress.Addr, secure, ingress.SecureAddr)))
	scene.Listening(t, secure)
	for i, args := range [][]string{{"http://" + plain}, {"--http1.1", "https://" + secure}, {"--http2", "https://" + secure}} {
		client := fmt.Sprint("127.0.0.", 7+i)
		scene.Run(
			t,
			dir,
			scene.Need(t, "curl"),
			append([]string{"-sk", "-X", "POST", "--interface", client}, args...)...)
		scene.Equal(t, "the client", origin.Last().Header.Get("X-Forwarded-For"), client)
	}
	scene.Fails(t, dir, scene.Need(t, "curl"), "-s", "-X", "POST", "http://"+ingress.Addr+"/without/the/header")
	origin.WasAsked(3)
}
