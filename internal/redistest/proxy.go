package redistest

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

// StartOneNodeCluster returns a cluster of one server, which has every slot. Its
// URL is a plain one, and it refuses a script over several slots.
func StartOneNodeCluster(t testing.TB, options ...Option) *Server {
	t.Helper()
	ctx, node := context.Background(), Start(t, append(options, Config("cluster-enabled yes"))...)
	if err := node.client.ClusterAddSlotsRange(ctx, 0, slots-1).Err(); err != nil {
		t.Fatal(err)
	}
	await(t, "the cluster to form", func() bool { return strings.Contains(node.client.ClusterInfo(ctx).Val(), "cluster_state:ok") })
	return node
}

// A Proxy is one endpoint in front of several servers. It takes only scripts that
// name a key, and sends each to the server of its first key's hash tag.
type Proxy struct {
	Shards  []*Server
	addr    string
	refusal string
}

// StartProxy returns a proxy with three shards. It answers a script over several
// hash tags with refusal or, if that is empty, passes it on like any other.
func StartProxy(t testing.TB, refusal string) *Proxy {
	t.Helper()
	p := &Proxy{Shards: []*Server{Start(t), Start(t), Start(t)}, refusal: refusal}
	p.addr = serve(t, func(client net.Conn) {
		in, out := bufio.NewReader(client), bufio.NewWriter(client)
		for {
			command, err := readCommand(in)
			if err != nil {
				return
			}
			writeAnswer(out, p.run(command))
			if in.Buffered() == 0 {
				_ = out.Flush() // the next read fails too
			}
		}
	})
	return p
}

// URL returns all that redisstore.Open needs to reach the proxy.
func (p *Proxy) URL() string { return "redis://" + p.addr }

// run returns a value as go-redis gives it, or an error.
func (p *Proxy) run(command []string) any {
	if !strings.HasPrefix(strings.ToLower(command[0]), "eval") {
		return errors.New("ERR unknown command")
	}
	count, _ := strconv.Atoi(command[2])
	if count == 0 {
		return errors.New("ERR a script needs a key")
	}
	tag := hashTag(command[3])
	for _, key := range command[3 : 3+count] {
		if p.refusal != "" && hashTag(key) != tag {
			return errors.New(p.refusal)
		}
	}
	args := make([]any, len(command))
	for i := range command {
		args[i] = command[i]
	}
	shard := p.Shards[int(crc32.ChecksumIEEE([]byte(tag))%uint32(len(p.Shards)))]
	value, err := shard.client.Do(context.Background(), args...).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return err
	}
	return value
}

func hashTag(key string) string {
	_, rest, _ := strings.Cut(key, "{")
	tag, _, _ := strings.Cut(rest, "}")
	return tag
}

func readCommand(in *bufio.Reader) ([]string, error) {
	var count, size int
	if _, err := fmt.Fscanf(in, "*%d\r\n", &count); err != nil {
		return nil, err
	}
	command := make([]string, count)
	for i := range command {
		if _, err := fmt.Fscanf(in, "$%d\r\n", &size); err != nil {
			return nil, err
		}
		text := make([]byte, size+len("\r\n"))
		if _, err := io.ReadFull(in, text); err != nil {
			return nil, err
		}
		command[i] = string(text[:size])
	}
	return command, nil
}

func writeAnswer(out io.Writer, answer any) {
	switch answer := answer.(type) {
	case error:
		fmt.Fprintf(out, "-%v\r\n", answer)
	case int64:
		fmt.Fprintf(out, ":%d\r\n", answer)
	case string:
		fmt.Fprintf(out, "$%d\r\n%s\r\n", len(answer), answer)
	case []any:
		fmt.Fprintf(out, "*%d\r\n", len(answer))
		for _, item := range answer {
			writeAnswer(out, item)
		}
	default:
		fmt.Fprint(out, "$-1\r\n")
	}
}
