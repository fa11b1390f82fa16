package certificate

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/internal/certtest"
)

func TestTheLastGoodPairIsServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		cert, key := filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
		copyCertToKey := func(prefix string) {
			data, err := os.ReadFile(cert)
			if err != nil || os.WriteFile(key, []byte(prefix+strings.ReplaceAll(string(data), "\n", "\r\n")), 0o600) != nil {
				t.Fatal("the key cannot be written")
			}
		}
		first := certtest.Write(t, cert).Certificates[0].Certificate[0]
		copyCertToKey("")
		var log bytes.Buffer
		config, err := Config(cert, key, slog.New(slog.NewTextHandler(&log, nil)))
		if err != nil {
			t.Fatal(err)
		}
		want := func(when string, leaf []byte) {
			t.Helper()
			time.Sleep(lookEvery)
			if got, err := config.GetCertificate(nil); err != nil || !bytes.Equal(got.Certificate[0], leaf) {
				t.Errorf("%s, another certificate is served: %v", when, err)
			}
		}
		second := certtest.Write(t, cert).Certificates[0].Certificate[0]
		want("with the new certificate and the old key", first)
		want("a little later", first)
		if strings.Count(log.String(), "the last good pair stays") != 1 {
			t.Errorf("the mismatch is not logged once: %s", &log)
		}
		copyCertToKey("\ufeff")
		want("with both new", second)
		if err := os.Remove(cert); err != nil {
			t.Fatal(err)
		}
		want("with a file gone", second)
		if _, err := Config(cert, key, slog.Default()); err == nil {
			t.Error("a start without the file is not refused")
		}
	})
}
