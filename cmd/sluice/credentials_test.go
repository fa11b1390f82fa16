package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
)

// A guard makes a NATS server ask for proof. It returns the settings that give it, and some that give the wrong one.
type guard func(*testing.T) (secure func(*server.Options), right, wrong []string)

func TestAGuardedNATSTakesTheRightProofOnly(t *testing.T) {
	t.Parallel()
	for name, guard := range map[string]guard{"credentials": byCredentials, "nkey": byNkey, "mutual TLS": byCertificate} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			secure, right, wrong := guard(t)
			url := natstest.Start(t, secure).URL()
			_, others := sluicetest.StartCluster(t, url, 2, fast, right...).Split("q")
			if job := submit(others[0], "x"); pull(t, others[0], 1)[0].ID != job.ID {
				t.Error("another job was pulled")
			}
			stranger := sluicetest.New(t, fast, append(wrong, "SLUICE_NATS_URL="+url)...)
			stranger.Listen()
			stranger.AwaitLog(`(?i)WARN.*(authorization violation|certificate)`)
			stranger.Do("GET /readyz", "").WantProblem(http.StatusServiceUnavailable, "unavailable", "NATS")
		})
	}
}

func byCredentials(t *testing.T) (secure func(*server.Options), right, wrong []string) {
	operator, resolver := must(nkeys.CreateOperator())(t), new(server.MemAccResolver)
	newAccount := func(storage int64) (nkeys.KeyPair, string) {
		pair := must(nkeys.CreateAccount())(t)
		claims := jwt.NewAccountClaims(must(pair.PublicKey())(t))
		claims.Limits.DiskStorage, claims.Limits.MemoryStorage = storage, storage
		if err := resolver.Store(claims.Subject, must(claims.Encode(operator))(t)); err != nil {
			t.Fatal(err)
		}
		return pair, claims.Subject
	}
	credentials := func(issuer nkeys.KeyPair) []string {
		user := must(nkeys.CreateUser())(t)
		token := must(jwt.NewUserClaims(must(user.PublicKey())(t)).Encode(issuer))(t)
		return []string{"SLUICE_NATS_CREDS_FILE=" + writeFile(t, "user.creds", string(must(jwt.FormatUserConfig(token, must(user.Seed())(t)))(t)))}
	}
	account, _ := newAccount(jwt.NoLimit)
	_, system := newAccount(0)
	return func(o *server.Options) {
		o.TrustedKeys, o.AccountResolver, o.SystemAccount = []string{must(operator.PublicKey())(t)}, resolver, system
	}, credentials(account), credentials(must(nkeys.CreateAccount())(t))
}

// byNkey also allows the user no more than docs/cluster.md asks for.
func byNkey(t *testing.T) (secure func(*server.Options), right, wrong []string) {
	setting := func(user nkeys.KeyPair) []string {
		return []string{"SLUICE_NATS_NKEY_FILE=" + writeFile(t, "user.nk", string(must(user.Seed())(t))+"\r\n")}
	}
	user := must(nkeys.CreateUser())(t)
	return func(o *server.Options) {
		o.Nkeys = []*server.NkeyUser{{Nkey: must(user.PublicKey())(t), Permissions: &server.Permissions{
			Publish:   &server.SubjectPermission{Allow: []string{"sluice.>", "$JS.API.>", "_INBOX.>"}},
			Subscribe: &server.SubjectPermission{Allow: []string{"sluice.>", "_INBOX.>"}},
		}}}
	}, setting(user), setting(must(nkeys.CreateUser())(t))
}

func byCertificate(t *testing.T) (secure func(*server.Options), right, wrong []string) {
	// One self-signed certificate is the authority, the server's and the nodes'.
	issue := func() (tls.Certificate, []string) {
		public, private, _ := ed25519.GenerateKey(nil)
		template := &x509.Certificate{
			SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
			IsCA: true, BasicConstraintsValid: true,
		}
		cert := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, public, private))(t)})
		key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))(t)})
		file := writeFile(t, "cert.pem", string(cert))
		return must(tls.X509KeyPair(cert, key))(t),
			[]string{"SLUICE_NATS_CA_FILE=" + file, "SLUICE_NATS_CERT_FILE=" + file, "SLUICE_NATS_KEY_FILE=" + writeFile(t, "key.pem", string(key))}
	}
	cert, right := issue()
	_, wrong = issue()
	return func(o *server.Options) {
		clients := x509.NewCertPool()
		clients.AddCert(cert.Leaf)
		o.TLSConfig = &tls.Config{Certificates: []tls.Certificate{cert}, ClientCAs: clients, ClientAuth: tls.RequireAndVerifyClientCert}
		o.TLSTimeout = sluicetest.Patience.Seconds()
	}, right, wrong
}

func TestFaultyCredentialsStopTheStart(t *testing.T) {
	t.Parallel()
	config, junk, url := writeFile(t, "sluice.yaml", fast), writeFile(t, "junk", "hunter2"), "SLUICE_NATS_URL="+natstest.Start(t).URL()
	for words, settings := range map[string][]string{
		"JWT and seed":    {"SLUICE_NATS_CREDS_FILE=" + junk, url},
		"no such file":    {"SLUICE_NATS_CREDS_FILE=" + junk + ".absent", url},
		"nkey seed":       {"SLUICE_NATS_NKEY_FILE=" + junk, url},
		"PEM":             {"SLUICE_NATS_CA_FILE=" + junk, url},
		"both or neither": {"SLUICE_NATS_KEY_FILE=" + junk, url},
		"whose key":       {"SLUICE_NATS_CERT_FILE=" + junk, "SLUICE_NATS_KEY_FILE=" + junk, url},
		"only one":        {"SLUICE_NATS_CREDS_FILE=" + junk, "SLUICE_NATS_NKEY_FILE=" + junk, url},
		"external NATS":   {"SLUICE_NATS_CA_FILE=" + junk, "SLUICE_NATS_ADDR=off"},
		"one line":        {"SLUICE_NODE_NAME=a\nb", url},
	} {
		name, _, _ := strings.Cut(settings[0], "=")
		got := sluice(t, append(settings, "SLUICE_HTTP_ADDR=127.0.0.1:0"), "serve", "--config", config)
		if got.want(t, 1, name, words); strings.Contains(got.stderr, "hunter2") {
			t.Errorf("a file's contents are shown: %s", got.stderr)
		}
	}
}
