package route

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Networks is a set of addresses.
type Networks []netip.Prefix

// ParseNetwork reads a CIDR or a single address.
func ParseNetwork(text string) (netip.Prefix, error) {
	network, err := netip.ParsePrefix(text)
	if ip, bad := netip.ParseAddr(text); bad == nil {
		network, err = ip.WithZone("").Prefix(ip.BitLen())
	}
	if err != nil {
		return network, fmt.Errorf("%.60q is not an address or a network: write one such as 192.0.2.7 or 10.0.0.0/8", text)
	}
	if ip := network.Addr(); ip.Is4In6() && network.Bits() >= 96 {
		network = netip.PrefixFrom(ip.Unmap(), network.Bits()-96)
	}
	return network.Masked(), nil
}

// Contains reports whether ip is in any of the networks.
func (n Networks) Contains(ip netip.Addr) bool {
	return slices.ContainsFunc(n, func(network netip.Prefix) bool { return network.Contains(ip) })
}

// parseIP reads an address with or without a port. For anything else it returns the zero address.
func parseIP(text string) netip.Addr {
	text = strings.TrimSpace(text)
	withPort, err := netip.ParseAddrPort(text)
	ip := withPort.Addr()
	if err != nil {
		ip, _ = netip.ParseAddr(strings.Trim(text, "[]"))
	}
	return ip.Unmap().WithZone("")
}

// clientOf reads X-Forwarded-For from the right, for as long as each entry was
// written by a trusted proxy. One that is no address ends the search at its writer.
func clientOf(peer netip.Addr, header http.Header, trusted Networks) netip.Addr {
	client := peer
	for _, line := range slices.Backward(header["X-Forwarded-For"]) {
		for line != "" {
			comma := strings.LastIndexByte(line, ',')
			entry := line[comma+1:]
			if line = line[:max(comma, 0)]; strings.TrimSpace(entry) == "" {
				continue
			}
			next := parseIP(entry)
			if !trusted.Contains(client) || !next.IsValid() {
				return client
			}
			client = next
		}
	}
	return client
}

// ipKey counts an IPv6 client by its /64, all of which is usually one subscriber's.
func ipKey(ip netip.Addr) string {
	switch {
	case ip.Is4():
		return ip.String()
	case ip.Is6():
		return netip.PrefixFrom(ip, 64).Masked().String()
	}
	return ""
}
