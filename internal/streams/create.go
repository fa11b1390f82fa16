package streams

import (
	"context"
	"fmt"
	"maps"
	"math"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/units"
)

const (
	// leastMaxBytes is the smallest max_bytes, and the smallest growth, that is worth asking for.
	leastMaxBytes = 64 * units.KiB
	// sizedKey is the stream's metadata entry that holds the max_bytes that Sluice chose.
	sizedKey = "sluice.max_bytes"
)

// A Size says what max_bytes to give a stream in an account that requires one.
// That much of the account's storage is reserved, used or not.
type Size struct {
	// Want is given if it fits the account's cap on a stream and its share.
	Want int64
	// Shares is the number of parts into which the unreserved storage is divided.
	// The stream takes one at most.
	Shares int
}

// Create creates a stream within the limits of the account and the servers.
//
// If config has no replicas, the stream gets three on a cluster and one on a
// lone server. If it has no max_bytes and the account requires that, it gets one
// by size, and refuses new messages when it is full. An error names the limit.
func Create(ctx context.Context, js jetstream.JetStream, config jetstream.StreamConfig, size Size) (jetstream.Stream, error) {
	chosen := config.Replicas == 0
	if chosen {
		config.Replicas = likelyReplicas(js)
	}
	stream, err := createSized(ctx, js, config, size)
	if chosen && config.Replicas > 1 && err != nil && isAlone(ctx, js, err) {
		config.Replicas = 1
		stream, err = createSized(ctx, js, config, size)
	}
	return stream, Explain(js, err)
}

// likelyReplicas can be wrong, since a lone server with a leaf link gives its own name as that of a cluster.
func likelyReplicas(js jetstream.JetStream) int {
	if js.Options().Domain == "" && js.Conn().ConnectedClusterName() == "" {
		return 1
	}
	return 3
}

// isAlone reports whether JetStream is a lone server, given its refusal of three replicas.
func isAlone(ctx context.Context, js jetstream.JetStream, refusal error) bool {
	switch code := CodeOf(refusal); code {
	case codeNotClustered:
		return true
	case codeNoTier, CodeCannotReserve: // a lone server checks the account's limits first
		return !fitsAlone(ctx, js, math.MaxInt64/2)
	}
	return false
}

func createSized(ctx context.Context, js jetstream.JetStream, config jetstream.StreamConfig, size Size) (jetstream.Stream, error) {
	stream, err := js.CreateStream(ctx, config)
	if CodeOf(err) != codeMaxBytesRequired {
		return stream, err
	}
	account, err := js.AccountInfo(ctx)
	if err != nil {
		return nil, err
	}
	quota := QuotaOf(account, config.Replicas)
	config.Discard = jetstream.DiscardNew
	maxBytes := min(size.Want, max(leastMaxBytes, quota.unreserved()/int64(max(1, size.Shares))), quota.MaxStream)
	// The servers' own room, and streams with other numbers of replicas, show only in a refusal.
	for ; ; maxBytes /= 2 {
		stream, err = js.CreateStream(ctx, sized(config, maxBytes))
		if !CannotReserve(err) || maxBytes/2 < leastMaxBytes {
			return stream, err
		}
	}
}

func sized(config jetstream.StreamConfig, maxBytes int64) jetstream.StreamConfig {
	config.MaxBytes = maxBytes
	return WithMetadata(config, sizedKey, strconv.FormatInt(maxBytes, 10))
}

// WithMetadata returns config with an entry set in a copy of its metadata. An empty value removes the entry.
func WithMetadata(config jetstream.StreamConfig, key, value string) jetstream.StreamConfig {
	metadata := map[string]string{}
	maps.Copy(metadata, config.Metadata)
	metadata[key] = value
	if value == "" {
		delete(metadata, key)
	}
	config.Metadata = metadata
	return config
}

// Sized reports whether a stream's max_bytes is one that [Create] or [Grow] chose.
// Once an operator has changed it, it is theirs.
func Sized(config *jetstream.StreamConfig) bool {
	return config.Metadata[sizedKey] == strconv.FormatInt(config.MaxBytes, 10)
}

// Grow raises the max_bytes of a [Sized] stream towards want, by at most half of
// the unreserved storage. It never lowers it, since the server would then delete
// the oldest messages. An error names the limit that leaves no room.
func Grow(ctx context.Context, js jetstream.JetStream, name string, want int64) error {
	account, err := js.AccountInfo(ctx)
	if err != nil {
		return err
	}
	stream, err := js.Stream(ctx, name)
	if err != nil {
		return err
	}
	config := stream.CachedInfo().Config
	if !Sized(&config) || config.MaxBytes >= want {
		return nil
	}
	quota := QuotaOf(account, config.Replicas)
	if config.MaxBytes >= quota.MaxStream {
		return fmt.Errorf("the NATS account's disk_max_stream_bytes is %s", units.FormatSize(quota.MaxStream))
	}
	// A sixteenth stays unreserved, for streams that are yet to be created.
	spare := min(quota.unreserved()/2, quota.unreserved()-quota.Limit/16)
	if spare < leastMaxBytes {
		return fmt.Errorf("streams have reserved nearly all of %s", quota.Name)
	}
	for more := min(min(want, quota.MaxStream)-config.MaxBytes, spare); ; more /= 2 {
		_, err = js.UpdateStream(ctx, sized(config, config.MaxBytes+more))
		if !CannotReserve(err) || more/2 < leastMaxBytes {
			return Explain(js, err)
		}
	}
}

// CannotReserve reports whether a stream was refused because its max_bytes does not fit the account or the servers.
func CannotReserve(err error) bool {
	return CodeOf(err) == CodeCannotReserve || serversLackRoom(err)
}

func serversLackRoom(err error) bool {
	return CodeOf(err) == CodeNoPlacement && strings.Contains(err.Error(), "insufficient storage")
}

// Unlimited stands for a limit that is not set. Sums of a few do not overflow.
const Unlimited = math.MaxInt64 / 16

// A Quota is an account's file storage as streams with some number of replicas
// meet it. Its figures are in bytes of one replica.
type Quota struct {
	Name      string // for people
	Limit     int64
	Used      int64
	Reserved  int64 // by streams' max_bytes
	MaxStream int64 // the cap on one stream's max_bytes
}

// QuotaOf returns the quota of streams with the given number of replicas. A
// plain limit counts every replica, and the limit of a tier counts one.
func QuotaOf(account *jetstream.AccountInfo, replicas int) Quota {
	copies := int64(max(1, replicas))
	tierName := fmt.Sprint("R", copies)
	tier, tiered := account.Tiers[tierName]
	if !tiered {
		tier = account.Tier
	}
	q := Quota{Limit: Unlimited, MaxStream: Unlimited, Used: int64(tier.Store) / copies, Reserved: int64(tier.ReservedStore)}
	if tier.Limits.StoreMaxStreamBytes > 0 {
		q.MaxStream = tier.Limits.StoreMaxStreamBytes
	}
	switch limit := min(tier.Limits.MaxStore, Unlimited); {
	case limit < 0 || !tiered && len(account.Tiers) > 0:
	case tiered:
		q.Limit, q.Name = limit, fmt.Sprintf("the NATS account's max_file of %s in the tier %s", units.FormatSize(limit), tierName)
	case copies > 1:
		q.Limit, q.Name = limit/copies, fmt.Sprintf("the NATS account's max_file of %s, which counts all %d replicas", units.FormatSize(limit), copies)
	default:
		q.Limit, q.Name = limit, "the NATS account's max_file of "+units.FormatSize(limit)
	}
	return q
}

func (q *Quota) unreserved() int64 { return q.Limit - q.Reserved }
