package front

import (
	"encoding/hex"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// believeProxies takes what a trusted edge says of the request, and finds its client.
func (x *call) believeProxies() {
	x.trusted = among(x.settings.Trusted, x.req.Peer)
	x.Client = x.settings.clientOf(x.req)
	if x.trusted {
		believeEdge(x.req)
	}
}

// clientOf returns the nearest address on a request's way that is no trusted edge. Whatever
// stands before that is the client's own word. An address that can't be read is in no network.
func (s *Settings) clientOf(req *message.Request) netip.Addr {
	client := req.Peer
	if !among(s.Trusted, client) {
		return client
	}
	for _, hop := range slices.Backward(namedHops(req.Header)) {
		client = parseHop(hop)
		isEdge := func(n units.Network) bool { return n.Contains(client) && n.Bits() > 0 } // not all are edges
		if !slices.ContainsFunc(s.Trusted, isEdge) {
			break
		}
	}
	return client
}

// namedHops returns the addresses that proxies have written, the nearest last.
func namedHops(h manifest.Header) (hops []string) {
	if list, found := h.Joined("X-Forwarded-For"); found {
		return strings.Split(list, ",")
	}
	if list, found := h.Joined("Forwarded"); found {
		for element := range strings.SplitSeq(strings.ToLower(list), ",") {
			_, rest, _ := strings.Cut(";"+strings.ReplaceAll(element, " ", ""), ";for=")
			address, _, _ := strings.Cut(rest, ";")
			hops = append(hops, address)
		}
		return hops
	}
	if address, found := h.Joined("X-Real-IP"); found {
		return []string{address}
	}
	return nil
}

// parseHop reads an address with or without quotes, brackets, a zone and a port.
func parseHop(text string) netip.Addr {
	text = strings.Trim(text, " \t\"")
	if host, _, err := net.SplitHostPort(text); err == nil {
		text = host
	}
	address, _ := netip.ParseAddr(strings.Trim(text, "[]"))
	return address.Unmap().WithZone("")
}
func among(networks []units.Network, address netip.Addr) bool {
	return slices.ContainsFunc(networks, func(n units.Network) bool { return n.Contains(address) })
}

// believeEdge takes the scheme and host that the client used, and the request ID.
func believeEdge(req *message.Request) {
	last := func(name string) string {
		list, _ := req.Header.Joined(name)
		return strings.TrimSpace(list[strings.LastIndexByte(list, ',')+1:])
	}
	scheme := last("X-Forwarded-Proto")
	host := last("X-Forwarded-Host")
	for pair := range strings.SplitSeq(last("Forwarded"), ";") {
		switch key, value, _ := strings.Cut(strings.TrimSpace(pair), "="); {
		case strings.EqualFold(key, "proto") && scheme == "":
			scheme = strings.Trim(value, `"`)
		case strings.EqualFold(key, "host") && host == "":
			host = strings.Trim(value, `"`)
		}
	}
	scheme = strings.ToLower(scheme)
	if scheme == "http" || scheme == "https" {
		req.Scheme = scheme
	}
	if id, err := hex.DecodeString(req.Header.Get(message.RequestIDHeader)); err == nil && len(id) == len(req.ID) {
		copy(req.ID[:], id)
	}
	if host, ok := message.NormalHost(req.Scheme, host); ok {
		req.Host = host
	}
}
