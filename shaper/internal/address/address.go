// Package address reads the addresses that Sluice listens on.
package address

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
)

// Resolve reads "host:port". It looks a name up once, so that the address which
// is checked is the one that is listened on. No host means every interface.
func Resolve(ctx context.Context, text string) (netip.AddrPort, error) {
	host, portText, err := net.SplitHostPort(text)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("%.80q is not an address: write host:port, such as 127.0.0.1:8080", text)
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("%.80q has no usable port: write a number up to 65535", text)
	}
	ip, err := lookUp(ctx, host)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("%.80q has no usable host: %w", text, err)
	}
	return netip.AddrPortFrom(ip.Unmap(), uint16(port)), nil
}

func lookUp(ctx context.Context, host string) (netip.Addr, error) {
	if host == "" {
		return netip.IPv4Unspecified(), nil
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip, nil
	}
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return netip.Addr{}, err
	}
	if len(ips) == 0 {
		return netip.Addr{}, errors.New("it has no address")
	}
	for _, ip := range ips {
		if ip.Unmap().Is4() { // as net.Listen would choose
			return ip, nil
		}
	}
	return ips[0], nil
}
