package access

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/sluice/sluice/queue"
)

var hostName = regexp.MustCompile(`^(\*|[a-z0-9_-]+(\.[a-z0-9_-]+)*)$`)

// ParseHosts reads a list for [Gate.Hosts], separated by commas.
func ParseHosts(list string) (hosts []string, err error) {
	for host := range strings.SplitSeq(list, ",") {
		if host = canonical(strings.TrimSpace(host)); host == "" {
			continue
		}
		if !hostName.MatchString(host) {
			return nil, fmt.Errorf("%.80q is not a host name: write names without scheme or port, such as sluice,sluice.internal, or * for any", host)
		}
		hosts = append(hosts, host)
	}
	return hosts, nil
}

func canonical(host string) string { return strings.ToLower(strings.TrimSuffix(host, ".")) }

// RefusePages returns an error for a request that a web page may have made: one
// from another origin, or to a name that the page's author could have pointed at
// this address (DNS rebinding). It is for nodes without tokens, since a page has none.
func (g *Gate) RefusePages(r *http.Request) error {
	host := url.URL{Host: r.Host}
	if name := canonical(host.Hostname()); !g.knows(name) {
		return queue.ErrForbidden.Withf("this Sluice has no tokens, so it does not answer to the host %.80q: "+
			"use localhost or an IP address, add the name to SLUICE_ALLOWED_HOSTS, or configure tokens", name)
	}
	if crossOrigin(r) {
		return queue.ErrForbidden.Withf("this Sluice has no tokens, so it does not answer web pages of another origin")
	}
	return nil
}

func (g *Gate) knows(name string) bool {
	if name == "" || name == "localhost" || strings.HasSuffix(name, ".localhost") || slices.Contains(g.Hosts, name) || slices.Contains(g.Hosts, "*") {
		return true
	}
	_, err := netip.ParseAddr(name)
	return err == nil
}

// crossOrigin is stricter than [http.CrossOriginProtection], which lets every GET pass.
func crossOrigin(r *http.Request) bool {
	if site := r.Header["Sec-Fetch-Site"]; site != nil {
		return site[0] != "same-origin" && site[0] != "none"
	}
	origin := r.Header["Origin"]
	if origin == nil {
		return false
	}
	u, err := url.Parse(origin[0])
	return err != nil || u.Host == "" || !strings.EqualFold(u.Host, r.Host)
}
