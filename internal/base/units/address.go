package units

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// Path is a file name. In a config file it is relative to that file.
type Path string

// Address is a host and port. The host may be empty, for all interfaces.
type Address string

// Set reads an address from a flag.
func (a *Address) Set(text string) error {
	host, port, err := net.SplitHostPort(text)
	_, badPort := strconv.ParseUint(port, 10, 16)
	if err != nil || badPort != nil || strings.ContainsAny(host, " /@\t\n") {
		return fmt.Errorf("%q is not an address such as 127.0.0.1:8080, [::1]:8080 or :8080", text)
	}
	*a = Address(text)
	return nil
}

// UnmarshalText reads an address from a config file.
func (a *Address) UnmarshalText(text []byte) error { return a.Set(string(text)) }

func (a *Address) String() string { return string(*a) }

// Type names the kind of flag in help texts.
func (*Address) Type() string { return "addr" }

// Loopback reports whether only this machine can reach the address.
func (a *Address) Loopback() bool {
	host, _, _ := net.SplitHostPort(string(*a))
	ip, _ := netip.ParseAddr(host)
	return host == "localhost" || ip.IsLoopback()
}

// Network is an IP address or a CIDR prefix.
type Network struct{ netip.Prefix }

// UnmarshalText reads either form.
func (n *Network) UnmarshalText(text []byte) (err error) {
	if ip, err := netip.ParseAddr(string(text)); err == nil {
		n.Prefix = netip.PrefixFrom(ip, ip.BitLen())
		return nil
	}
	n.Prefix, err = netip.ParsePrefix(string(text))
	if err != nil {
		return fmt.Errorf("%q is not an IP address or a prefix such as 10.0.0.0/8", text)
	}
	return nil
}
