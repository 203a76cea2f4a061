package site

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/message"
)

const (
	unixScheme = "unix:"
	// clientsHost stands for the host that the client has named.
	clientsHost = "{host}"
)

// Origin is a server, and the path that goes before each target. That has no closing slash.
type Origin struct {
	Scheme, Host, Path string
	// Socket is the file of a Unix socket.
	Socket string
}

// UnmarshalText reads a URL without a query, or "unix:" and a file.
func (o *Origin) UnmarshalText(text []byte) error {
	if file, isSocket := strings.CutPrefix(string(text), unixScheme); isSocket && filepath.IsAbs(file) {
		*o = Origin{Scheme: "http", Host: "localhost", Socket: filepath.Clean(file)}
		return nil
	}
	const standIn = "the.clients.host"
	scheme, host, target, ok := message.SplitURL(strings.Replace(string(text), "://"+clientsHost, "://"+standIn, 1))
	*o = Origin{Scheme: scheme, Host: host, Path: strings.TrimSuffix(target, "/")}
	name, port, err := net.SplitHostPort(o.Address())
	if number, _ := strconv.Atoi(port); !ok || err != nil || name == "" || number < 1 || number > 65535 {
		return fmt.Errorf(
			"%q is not a URL such as https://origin.example.com, http://10.0.0.5:8080 or unix:/run/app.sock", text)
	}
	if strings.Contains(target, "?") || hasDotSegment(target) {
		return fmt.Errorf("%q has a query or a dot segment; give only a host and a plain path", text)
	}
	if name == standIn {
		o.Host = clientsHost + host[len(standIn):]
	} else if strings.Contains(name, standIn) {
		return fmt.Errorf("in %q, {host} must be the whole name", text)
	}
	return nil
}

func (o Origin) String() string {
	if o.Socket != "" {
		return unixScheme + o.Socket
	}
	return o.Scheme + "://" + o.Host + o.Path
}

// Address returns the host and port to dial.
func (o Origin) Address() string {
	switch {
	case message.Hostname(o.Host) != o.Host:
		return o.Host
	case o.Scheme == "https":
		return o.Host + ":443"
	}
	return o.Host + ":80"
}

// IsClientsHost reports whether the origin is whatever host a request names.
func (o Origin) IsClientsHost() bool { return strings.HasPrefix(o.Host, clientsHost) }

// For returns such an origin for one request. The port is the config's, never the client's.
func (o Origin) For(host string) Origin {
	o.Host = strings.Replace(o.Host, clientsHost, message.Hostname(host), 1)
	return o
}

// Certificate is a PEM certificate chain and its key.
type Certificate struct {
	CertFile units.Path `yaml:"cert_file"`
	KeyFile  units.Path `yaml:"key_file"`
}

// AsksClientsHost reports whether the site's origin is the host that a request names.
func (p *Policy) AsksClientsHost() bool { return slices.ContainsFunc(p.Origins, Origin.IsClientsHost) }

// MayBePrivate reports whether a host that a request or its redirect names may have a private address.
func (p *Policy) MayBePrivate(host string) bool {
	name := Pattern(message.Hostname(host))
	return !p.AsksClientsHost() || p.PrivateOrigins || slices.Contains(p.Hosts, name) ||
		slices.Contains(p.FollowRedirects, name)
}

func (p *Policy) validateOrigins() error {
	isWild := func(host Pattern) bool { return host[0] == '*' }
	wild := p.AsksClientsHost() && slices.ContainsFunc(slices.Concat(p.Hosts, p.FollowRedirects), isWild)
	switch {
	case p.AsksClientsHost() && len(p.Origins) > 1:
		return errors.New("an origin of {host} must be the only one")
	case p.AsksClientsHost() && slices.Contains(p.Hosts, "*"):
		return errors.New(`an origin of {host} needs names in "hosts"; with "*", anyone could use the site as a proxy`)
	case wild && p.Proxy.Host != "" && !p.PrivateOrigins:
		return errors.New(
			`behind a "proxy", wildcard hosts can't be checked; set "private_origins" if the proxy does that`)
	case p.Proxy.Host != "" && p.Proxy != (Origin{Scheme: "http", Host: p.Proxy.Host}) || p.Proxy.IsClientsHost():
		return errors.New(`"proxy" must be a URL such as http://proxy.internal:3128`)
	case len(p.Weights) > 0 && len(p.Origins) > 0 && (len(p.Weights) != len(p.Origins) || slices.Max(p.Weights) == 0):
		return errors.New(`"weights" needs one number for each origin, and one above 0`)
	case (p.ClientCertificate.CertFile == "") != (p.ClientCertificate.KeyFile == ""):
		return errors.New(`"client_certificate" needs a "cert_file" and a "key_file"`)
	}
	return nil
}
