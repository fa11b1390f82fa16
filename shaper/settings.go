package shaper

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"strings"
	"time"
	"unicode"

	"github.com/caarlos0/env/v11"
	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/address"
	"github.com/sluice/sluice/shaper/internal/certificate"
)

// Settings say where a node keeps its data and where it listens. A field that is
// left empty has the default in its tag. [Serve] takes none of them from the
// environment: the tags are for github.com/caarlos0/env, which does.
type Settings struct {
	Config    string `env:"SLUICE_CONFIG" envDefault:"sluice.yaml"`
	HTTPAddr  string `env:"SLUICE_HTTP_ADDR" envDefault:"127.0.0.1:8080"`
	Namespace string `env:"SLUICE_NAMESPACE" envDefault:"sluice"`

	// Reload is "change" to read the file again whenever it changes, or "signal" to wait for Reloads.
	Reload string `env:"SLUICE_RELOAD" envDefault:"change"`
	// Each value that arrives on Reloads has the file read again. It may be nil.
	Reloads <-chan os.Signal

	// LogLevel and LogFormat are for [Settings.Logger].
	LogLevel  string `env:"SLUICE_LOG_LEVEL" envDefault:"info"`
	LogFormat string `env:"SLUICE_LOG_FORMAT" envDefault:"text"`

	// TLSCert and TLSKey name PEM files for the API and the embedded NATS server.
	TLSCert string `env:"SLUICE_TLS_CERT"`
	TLSKey  string `env:"SLUICE_TLS_KEY"`
	// Without tokens, those two listen beyond loopback only with AllowAnonymous, and
	// the API answers to no names but localhost and AllowedHosts, separated by commas.
	AllowAnonymous bool   `env:"SLUICE_ALLOW_ANONYMOUS"`
	AllowedHosts   string `env:"SLUICE_ALLOWED_HOSTS"`

	// GatewayAddr is opened only if there are routes, and with TLS if both files are named.
	GatewayAddr    string `env:"SLUICE_GATEWAY_ADDR" envDefault:"127.0.0.1:8081"`
	GatewayTLSCert string `env:"SLUICE_GATEWAY_TLS_CERT"`
	GatewayTLSKey  string `env:"SLUICE_GATEWAY_TLS_KEY"`

	// NATSURL names an external NATS. Without it, one runs in the process.
	NATSURL string `env:"SLUICE_NATS_URL"`
	// Replicas of each stream. Zero means 3 on a NATS cluster, and otherwise 1.
	Replicas int `env:"SLUICE_REPLICAS"`

	// NATSDomain is the JetStream domain of an external NATS. Default: that of the server that is reached.
	NATSDomain string `env:"SLUICE_NATS_DOMAIN"`

	// CacheSize bounds the stored frames that all queues together keep in memory.
	CacheSize string `env:"SLUICE_CACHE_SIZE" envDefault:"128MiB"`
	// MaxCounters bounds the counters of limits that are kept in memory.
	MaxCounters int `env:"SLUICE_MAX_COUNTERS" envDefault:"2000000"`
	// MaxConnections bounds the connections that clients have open. Default: 25,000. The limit on open files may leave fewer.
	MaxConnections int `env:"SLUICE_MAX_CONNECTIONS"`

	// NodeName is what other nodes and the API call this one. Default: the host's name and the API's port.
	NodeName string `env:"SLUICE_NODE_NAME"`

	// These files apply to an external NATS alone.
	NATSCredsFile string `env:"SLUICE_NATS_CREDS_FILE"`
	NATSNkeyFile  string `env:"SLUICE_NATS_NKEY_FILE"`
	NATSCAFile    string `env:"SLUICE_NATS_CA_FILE"`
	NATSCertFile  string `env:"SLUICE_NATS_CERT_FILE"`
	NATSKeyFile   string `env:"SLUICE_NATS_KEY_FILE"`

	// RedisURL names the Redis in which nodes share their limits. Without it, each counts in memory.
	RedisURL string `env:"SLUICE_REDIS_URL"`

	// These apply to the embedded NATS server alone.
	NATSAddr string `env:"SLUICE_NATS_ADDR" envDefault:"127.0.0.1:4222"` // or "off"
	DataDir  string `env:"SLUICE_DATA_DIR" envDefault:"./data"`
	Fsync    string `env:"SLUICE_FSYNC" envDefault:"always"` // or a duration
}

// fillDefaults gives each empty field the default in its tag.
func (s *Settings) fillDefaults() error {
	return env.ParseWithOptions(s, env.Options{Environment: map[string]string{}, SetDefaultsForZeroValuesOnly: true})
}

// parsed holds the settings that are more than text.
type parsed struct {
	http, nats        netip.AddrPort
	gateway           netip.AddrPort
	cert, gatewayCert *tls.Config // nil for none
	hosts             []string
	syncEvery         time.Duration
	cacheBytes        int64
	credentials       []nats.Option
	watch             bool // the configuration file

	traffic // set when the node opens
}

// parse reports every faulty setting, each by the name of its variable.
func (s *Settings) parse(ctx context.Context, logger *slog.Logger) (p parsed, err error) {
	var faults []error
	check := func(name string, err error) {
		if err != nil {
			faults = append(faults, fmt.Errorf("%s: %w", name, err))
		}
	}
	p.http, err = address.Resolve(ctx, s.HTTPAddr)
	check("SLUICE_HTTP_ADDR", err)
	p.cert, err = certificate.Config(s.TLSCert, s.TLSKey, logger)
	check("SLUICE_TLS_CERT and SLUICE_TLS_KEY", err)
	p.hosts, err = access.ParseHosts(s.AllowedHosts)
	check("SLUICE_ALLOWED_HOSTS", err)
	p.gateway, err = address.Resolve(ctx, s.GatewayAddr)
	check("SLUICE_GATEWAY_ADDR", err)
	p.gatewayCert, err = certificate.Config(s.GatewayTLSCert, s.GatewayTLSKey, logger)
	check("SLUICE_GATEWAY_TLS_CERT and SLUICE_GATEWAY_TLS_KEY", err)
	p.watch, err = either(s.Reload, "change", "signal")
	check("SLUICE_RELOAD", err)
	check("SLUICE_NAMESPACE", wire.CheckName(s.Namespace))
	check("SLUICE_REPLICAS", s.checkReplicas())
	check("SLUICE_NODE_NAME", checkNodeName(s.NodeName))
	check("SLUICE_NATS_DOMAIN", s.checkDomain())
	check("SLUICE_MAX_COUNTERS", checkCount(s.MaxCounters))
	check("SLUICE_MAX_CONNECTIONS", checkCount(s.MaxConnections))
	p.cacheBytes, err = parseCacheSize(s.CacheSize)
	check("SLUICE_CACHE_SIZE", err)
	p.credentials, err = s.credentials()
	faults = append(faults, err)
	if s.NATSURL != "" {
		check("SLUICE_NATS_URL", checkNATSURL(s.NATSURL))
		return p, errors.Join(faults...)
	}
	if !strings.EqualFold(s.NATSAddr, "off") {
		p.nats, err = address.Resolve(ctx, s.NATSAddr)
		check("SLUICE_NATS_ADDR", err)
	}
	p.syncEvery, err = parseFsync(s.Fsync)
	check("SLUICE_FSYNC", err)
	return p, errors.Join(faults...)
}

func (s *Settings) checkReplicas() error {
	switch {
	case s.Replicas < 0 || s.Replicas > 5:
		return fmt.Errorf("must be from 1 to 5, not %d", s.Replicas)
	case s.Replicas > 1 && s.NATSURL == "":
		return errors.New("the embedded NATS server holds one replica: set SLUICE_NATS_URL to a cluster for more")
	}
	return nil
}

func (s *Settings) checkDomain() error {
	switch {
	case s.NATSDomain == "":
		return nil
	case s.NATSURL == "":
		return errors.New("it is for an external NATS, so set SLUICE_NATS_URL too")
	case strings.ContainsAny(s.NATSDomain, ".*>") || strings.ContainsFunc(s.NATSDomain, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }):
		return fmt.Errorf("must be the name of a JetStream domain, with no space, '.', '*' or '>', not %.40q", s.NATSDomain)
	}
	return nil
}

func checkCount(n int) error {
	if n < 0 {
		return fmt.Errorf("must be above zero, not %d", n)
	}
	return nil
}

// leastCache holds a few of the largest frames of a stock NATS server.
const leastCache = 4 * units.MiB

func parseCacheSize(text string) (int64, error) {
	size, err := units.ParseSize(text)
	if err != nil || size < leastCache {
		return 0, fmt.Errorf("must be a size from %s, such as 128MiB, not %.40q", units.FormatSize(leastCache), text)
	}
	return size, nil
}

// either reports whether text is the first of two words, which is the default.
func either(text, first, second string) (bool, error) {
	if text != "" && !strings.EqualFold(text, first) && !strings.EqualFold(text, second) {
		return false, fmt.Errorf("must be %s or %s, not %.40q", first, second, text)
	}
	return !strings.EqualFold(text, second), nil
}

func parseFsync(text string) (time.Duration, error) {
	if strings.EqualFold(text, "always") {
		return 0, nil
	}
	every, err := units.ParseDuration(text)
	if err != nil || every < time.Millisecond {
		return 0, fmt.Errorf("must be always, or a duration from 1ms such as 1s, not %.40q", text)
	}
	return every, nil
}
