package redisstore

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/sluice/sluice/internal/units"
)

// A target is what a URL says.
type target struct {
	mode    string // "", "sentinel" or "cluster"
	timeout time.Duration
	files   *tlsFiles // nil without TLS
	redis.UniversalOptions
}

var (
	urlPattern  = regexp.MustCompile(`^(?i:redis(s?)(?:\+(sentinel|cluster))?)://([^/?#]*@)?([^/?#@]*)([/?][^#]*)?$`)
	hostPattern = regexp.MustCompile(`^(?:([\w.-]+)|\[([\w:.%]+)\])(?::(\d{1,5}))?$`)
)

// parseURL's errors follow the words "the Redis URL". They quote none of it,
// because a password with a stray slash can end up in any part.
func parseURL(text string) (*target, error) {
	const encode = "percent-encode any / ? # or % in a password"
	parts := urlPattern.FindStringSubmatch(strings.TrimSpace(text))
	if parts == nil {
		return nil, errors.New("must begin with redis://, redis+sentinel:// or redis+cluster://, or for TLS rediss; " + encode)
	}
	t, secure := &target{mode: strings.ToLower(parts[2])}, parts[1] != ""
	u, err := url.Parse("redis://" + parts[3] + "host" + parts[5])
	if err != nil {
		return nil, errors.New("is malformed; " + encode)
	}
	t.Username = u.User.Username()
	t.Password, _ = u.User.Password()

	usualPort := "6379"
	if t.mode == "sentinel" {
		usualPort = "26379"
	}
	for host := range strings.SplitSeq(parts[4], ",") {
		address := hostPattern.FindStringSubmatch(host)
		if address == nil {
			return nil, errors.New("needs a host, or host:port; " + encode)
		}
		port := cmp.Or(address[3], usualPort)
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return nil, errors.New("needs a port from 1 to 65535")
		}
		t.Addrs = append(t.Addrs, net.JoinHostPort(address[1]+address[2], port))
	}
	if t.mode == "" && len(t.Addrs) > 1 {
		return nil, errors.New("names several hosts: begin it with redis+sentinel:// or redis+cluster://")
	}

	database := strings.Trim(u.Path, "/")
	if t.mode == "sentinel" {
		if t.MasterName, database, _ = strings.Cut(database, "/"); t.MasterName == "" {
			return nil, errors.New("needs the master's name, as in redis+sentinel://host:26379/mymaster")
		}
	}
	if t.DB, err = strconv.Atoi(cmp.Or(database, "0")); err != nil || t.DB < 0 {
		return nil, errors.New("has a path that is not the number of a database; " + encode)
	}
	if t.mode == "cluster" && t.DB != 0 {
		return nil, errors.New("names a database other than 0, which a cluster does not have")
	}
	return t, t.readQuery(u.RawQuery, secure)
}

func (t *target) readQuery(text string, secure bool) error {
	known := []string{"timeout"}
	if secure {
		known = append(known, "ca_file", "cert_file", "key_file", "server_name")
	}
	if t.mode == "sentinel" {
		known = append(known, "sentinel_username", "sentinel_password")
	}
	query, err := url.ParseQuery(text)
	if err != nil {
		return errors.New("has a malformed query")
	}
	for name, values := range query {
		if !slices.Contains(known, name) || len(values) > 1 {
			return fmt.Errorf("has an unknown or repeated parameter: with its scheme it takes %s", strings.Join(known, ", "))
		}
	}
	if query.Has("timeout") {
		if t.timeout, err = units.ParseDuration(query.Get("timeout")); err != nil || t.timeout <= 0 {
			return errors.New("needs a timeout above zero, with a unit, such as 100ms")
		}
	}
	t.SentinelUsername, t.SentinelPassword = query.Get("sentinel_username"), query.Get("sentinel_password")
	if !secure {
		return nil
	}
	t.files = &tlsFiles{serverName: query.Get("server_name")}
	if query.Has("ca_file") {
		t.files.caPath = new(query.Get("ca_file"))
	}
	if query.Has("cert_file") || query.Has("key_file") {
		t.files.certPath, t.files.keyPath = new(query.Get("cert_file")), cmp.Or(query.Get("key_file"), query.Get("cert_file"))
	}
	t.TLSConfig, err = t.files.read()
	return err
}

func (t *target) options(timeout time.Duration) *redis.UniversalOptions {
	o := t.UniversalOptions
	o.MaxRetries, o.DialerRetries = -1, 1
	o.ContextTimeoutEnabled = true
	o.ReadTimeout, o.WriteTimeout = timeout, timeout
	// A dial goes on after the call that began it has given up, and serves the next.
	o.DialTimeout = max(timeout, 2*time.Second)
	if t.files != nil {
		o.Dialer = t.files.dialer(o.DialTimeout)
	}
	o.Protocol, o.DisableIdentity = 2, true
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return &o
}
