// Package streams is what every user of JetStream in Sluice needs: the domain,
// the server's version, and streams that fit an account's limits.
package streams

import (
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Connect returns the JetStream of a domain. The empty domain is that of the
// server that nc reaches. It sends nothing.
func Connect(nc *nats.Conn, domain string, opts ...jetstream.JetStreamOpt) (jetstream.JetStream, error) {
	if domain == "" {
		return jetstream.New(nc, opts...)
	}
	return jetstream.NewWithDomain(nc, domain, opts...)
}

// APISubject returns the subject of a request such as "STREAM.MSG.GET.name" in the domain of js.
func APISubject(js jetstream.JetStream, request string) string {
	if domain := js.Options().Domain; domain != "" {
		return "$JS." + domain + ".API." + request
	}
	return jetstream.DefaultAPIPrefix + request
}

// The server's error codes that nats.go has no name for.
const (
	CodeAccountFull      jetstream.ErrorCode = 10002
	CodeNoPlacement      jetstream.ErrorCode = 10005
	CodeServerFull       jetstream.ErrorCode = 10023
	CodeCannotReserve    jetstream.ErrorCode = 10047
	CodeStoreFailed      jetstream.ErrorCode = 10077
	codeMaxConsumers     jetstream.ErrorCode = 10026
	codeMaxStreams       jetstream.ErrorCode = 10027
	codeNotClustered     jetstream.ErrorCode = 10074
	codeMaxBytesRequired jetstream.ErrorCode = 10113
	codeNoTier           jetstream.ErrorCode = 10120
	codeStreamTooLarge   jetstream.ErrorCode = 10122
)

// CodeOf returns the code of a refusal by JetStream, and 0 for any other error.
func CodeOf(err error) jetstream.ErrorCode {
	if refusal, ok := errors.AsType[*jetstream.APIError](err); ok {
		return refusal.ErrorCode
	}
	return 0
}

// Explain adds the setting that caused an error of js, and what to do, where the server leaves them out.
func Explain(js jetstream.JetStream, err error) error {
	var advice string
	absent := errors.Is(err, nats.ErrNoResponders) || errors.Is(err, jetstream.ErrJetStreamNotEnabled)
	switch code := CodeOf(err); {
	case errors.As(err, new(explainedError)):
		return err
	case absent && js.Options().Domain != "":
		advice = fmt.Sprintf("the JetStream domain %q does not answer; check SLUICE_NATS_DOMAIN and the leaf link", js.Options().Domain)
	case absent:
		advice = "JetStream does not answer; check that the NATS server has it enabled"
	case code == codeMaxStreams:
		advice = "the NATS account has its max_streams; raise that, or delete a stream"
	case code == codeMaxConsumers:
		advice = "the stream or the NATS account has its max_consumers; raise that, or delete a consumer"
	case code == codeNoTier:
		advice = "the NATS account has no tier for this number of replicas; set SLUICE_REPLICAS to one that it has"
	case code == codeStreamTooLarge:
		advice = "the NATS account caps a stream at its disk_max_stream_bytes; raise that"
	case CannotReserve(err):
		advice = "streams have reserved the NATS account's max_file or the server's max_file_store; raise that, or lower a stream's max_bytes"
	default:
		return err
	}
	return explainedError{advice, err}
}

type explainedError struct {
	advice string
	cause  error
}

func (e explainedError) Error() string { return fmt.Sprintf("%s (%v)", e.advice, e.cause) }
func (e explainedError) Unwrap() error { return e.cause }
