//go:build linux

package chaos

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

const masterName = "limits"

func (r *rig) addRedis() {
	add := func(name string, lines ...string) *process {
		addr := r.newAddr()
		common := []string{
			"bind " + r.host, "bind-source-addr " + r.host, fmt.Sprint("port ", r.port), "dir " + strconv.Quote(r.dir),
			"protected-mode no", // it takes only 127.0.0.1 for loopback
		}
		return r.process(name, addr, "redis-server", r.write(name+".conf", append(common, lines...)...))
	}
	server := func(name string, lines ...string) {
		r.redis = append(r.redis, add(name, append(lines, `save ""`, "dbfilename "+name+".rdb", "repl-diskless-sync-delay 0")...))
	}
	server("redis0")
	master := strings.Replace(r.redis[0].addr, ":", " ", 1)
	server("redis1", "replicaof "+master)
	for i := range 3 {
		p := add(fmt.Sprint("sentinel", i), "sentinel monitor "+masterName+" "+master+" 2",
			"sentinel known-replica "+masterName+" "+strings.Replace(r.redis[1].addr, ":", " ", 1),
			"sentinel down-after-milliseconds "+masterName+" 1500", "sentinel failover-timeout "+masterName+" 2000")
		p.args = append(p.args, "--sentinel")
		r.sentinels = append(r.sentinels, p)
	}
}

func ask[T any](p *process, question func(context.Context, *redis.Client) (T, error)) (T, error) {
	client := redis.NewClient(&redis.Options{Addr: p.addr, MaxRetries: -1, DialerRetries: 1, Protocol: 2, DisableIdentity: true})
	defer client.Close()
	return question(p.r.ctx, client)
}

// master returns the server that every Sentinel names, and how many failovers were begun to choose it.
func (r *rig) master() (master *process, epoch string, err error) {
	for _, sentinel := range r.sentinels {
		view, err := ask(sentinel, func(ctx context.Context, c *redis.Client) (map[string]string, error) {
			command := redis.NewMapStringStringCmd(ctx, "sentinel", "master", masterName)
			_ = c.Process(ctx, command) // the command has the error
			return command.Result()
		})
		if err != nil {
			return nil, "", fmt.Errorf("%s: %w", sentinel.name, err)
		}
		i := slices.IndexFunc(r.redis, func(p *process) bool { return p.addr == view["ip"]+":"+view["port"] })
		if i < 0 || view["flags"] != "master" || view["num-other-sentinels"] != "2" || master != nil && master != r.redis[i] {
			return nil, "", fmt.Errorf("the Sentinels have not agreed on a master: %s sees %v", sentinel.name, view)
		}
		master, epoch = r.redis[i], view["config-epoch"]
	}
	return master, epoch, nil
}

// redisWhole objects until there is a master with a replica that could take over.
func (r *rig) redisWhole() error {
	master, _, err := r.master()
	if err != nil {
		return err
	}
	info, err := ask(master, func(ctx context.Context, c *redis.Client) (string, error) { return c.Info(ctx, "replication").Result() })
	if err == nil && (!strings.Contains(info, "role:master") || !strings.Contains(info, "state=online")) {
		err = errors.New("the Redis master has no replica")
	}
	return err
}

// startRedis starts a server as the replica of another, or with none as the master.
// Left to the Sentinels, turning an old master into a replica takes over ten seconds.
func (r *rig) startRedis(p, of *process) {
	p.args = append(p.args[:2], "--replicaof", "no", "one")
	if of != nil {
		p.args = append(p.args[:3], strings.Split(of.addr, ":")...)
	}
	p.start()
}
