package shaper

import (
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
)

// credentials returns the options that prove the node to an external NATS, and
// NATS to the node. Each file is tried now, so that a bad one stops the start.
// nats.go reads it again for each connection, so it can be replaced in place.
func (s *Settings) credentials() ([]nats.Option, error) {
	var options []nats.Option
	var faults []error
	add := func(name, file, want string, option nats.Option) {
		if file == "" {
			return
		}
		var tried nats.Options
		err := option(&tried)
		if err == nil && tried.SignatureCB != nil {
			_, err = tried.SignatureCB([]byte("trial"))
		}
		switch {
		case s.NATSURL == "":
			faults = append(faults, fmt.Errorf("%s: it is for an external NATS, so set SLUICE_NATS_URL too", name))
		case err != nil:
			faults = append(faults, fmt.Errorf("%s: must name a file with %s: %w", name, want, err))
		}
		options = append(options, option)
	}
	add("SLUICE_NATS_CREDS_FILE", s.NATSCredsFile, "a user's JWT and seed", nats.UserCredentials(s.NATSCredsFile))
	add("SLUICE_NATS_NKEY_FILE", s.NATSNkeyFile, "a user's nkey seed", func(o *nats.Options) error {
		option, err := nats.NkeyOptionFromSeed(s.NATSNkeyFile)
		if err != nil {
			return err
		}
		return option(o)
	})
	add("SLUICE_NATS_CA_FILE", s.NATSCAFile, "certificates in PEM", nats.RootCAs(s.NATSCAFile))
	if (s.NATSCertFile == "") != (s.NATSKeyFile == "") {
		faults = append(faults, errors.New("SLUICE_NATS_CERT_FILE and SLUICE_NATS_KEY_FILE: set both or neither"))
	} else {
		add("SLUICE_NATS_CERT_FILE", s.NATSCertFile, "a certificate in PEM, whose key is in SLUICE_NATS_KEY_FILE",
			nats.ClientCert(s.NATSCertFile, s.NATSKeyFile))
	}
	if s.NATSCredsFile != "" && s.NATSNkeyFile != "" {
		faults = append(faults, errors.New("SLUICE_NATS_CREDS_FILE and SLUICE_NATS_NKEY_FILE: set only one"))
	}
	return options, errors.Join(faults...)
}
