package redisstore

import (
	"cmp"
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/sluice/sluice/internal/limitstore"
)

// probeTags is how many hash tags an endpoint is tried with. If it has two shards,
// they all fall on the same one about once in 30,000 layouts.
const probeTags = 16

var (
	//go:embed lua/probe.lua
	probeLua string

	// forbidden is how Redis 6 to 8 tell a script that the ACL does not allow a command.
	forbidden = regexp.MustCompile(`(?i)can't run this command|ACL failure|NOPERM`)
	// everyCheck has the commands without which no limit can be counted.
	everyCheck = []string{"TIME", "MGET", "SET"}

	_ limitstore.Examiner = (*Store)(nil)
)

// probeKey is no counter's, as an escaped name holds no slash.
func (s *Store) probeKey(family byte, tag string) string {
	return s.opts.Namespace + ":" + string(rune(family)) + ":/probe{:" + tag + "}"
}

// Ping reports whether Redis can count limits now, and if not, why; on a cluster, every master.
func (s *Store) Ping(ctx context.Context) error { return s.examine(ctx, false).Failure }

// Examine is [Store.Ping], and also looks for what would make counts wrong. It is for Sluice's own use.
func (s *Store) Examine(ctx context.Context) limitstore.Findings {
	found := s.examine(ctx, true)
	if s.files != nil {
		_, err := s.files.read()
		if err != nil {
			found.Warnings = append(found.Warnings, fmt.Sprintf("the Redis URL %v; the last good files stay in use", err))
		}
	}
	return found
}

func (s *Store) examine(ctx context.Context, settings bool) (found limitstore.Findings) {
	servers, err := s.probeTargets(ctx)
	var mu sync.Mutex
	var probes sync.WaitGroup
	for server, tags := range servers {
		probes.Go(func() {
			warnings, failure := s.examineServer(ctx, server, tags)
			if failure == nil && settings {
				warnings = append(warnings, s.readSettings(ctx, server)...)
			}
			mu.Lock()
			defer mu.Unlock()
			found.Warnings, err = append(found.Warnings, warnings...), cmp.Or(err, failure)
		})
	}
	probes.Wait()
	if err != nil {
		s.policyHidden.Store(false) // whatever mends this may also change that
	}
	slices.Sort(found.Warnings)
	found.Warnings = slices.Compact(found.Warnings)
	_, refused := answerOf(err)
	found.Failure, found.Refused = unavailable(err), refused
	found.Sharded, found.PolicyHidden = s.sharded.Load(), s.policyHidden.Load()
	return found
}

// probeTargets returns each server that takes writes, with hash tags that it is to hold.
func (s *Store) probeTargets(ctx context.Context) (map[*redis.Client][]string, error) {
	targets := map[*redis.Client][]string{}
	if s.cluster == nil {
		for i := range probeTags {
			targets[s.single.server] = append(targets[s.single.server], strconv.Itoa(i))
		}
		return targets, nil
	}
	ctx, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	s.reloadSlots()
	const tries = 4096 // enough to meet a master that has a five-hundredth of the slots
	for i := range tries {
		tag := strconv.Itoa(i)
		server, err := s.cluster.MasterForKey(ctx, s.probeKey('b', tag))
		if err != nil {
			return nil, err
		}
		if targets[server] == nil {
			targets[server] = []string{tag}
		}
	}
	return targets, nil
}

func (s *Store) examineServer(ctx context.Context, server *redis.Client, tags []string) (warnings []string, err error) {
	failures, err := s.tryCommands(ctx, server, tags)
	if err != nil {
		return nil, err
	}
	var denied []string
	for failure := range slices.Chunk(failures, 2) {
		command, text := failure[0], failure[1]
		if !forbidden.MatchString(text) {
			return nil, refusalError(command + " fails: " + text)
		}
		denied = append(denied, command)
	}
	if denied != nil {
		problem := "the user's ACL forbids " + strings.Join(denied, ", ")
		if slices.ContainsFunc(denied, func(command string) bool { return slices.Contains(everyCheck, command) }) {
			return nil, refusalError(problem)
		}
		warnings = append(warnings, problem+": sliding_log needs the list commands and PEXPIRE, and a reset needs DEL")
	}

	bounded, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	l := s.single
	if l == nil {
		l = s.laneOf(server)
	}
	err = l.probe(bounded)
	if err == nil && !s.sharded.Load() {
		err = s.findShards(ctx, tags)
	}
	return warnings, err
}

// A refusalError is an answer of Redis, in other words than its own.
type refusalError string

func (e refusalError) Error() string { return string(e) }

// RedisError makes it a [redis.Error].
func (refusalError) RedisError() {}

// tryCommands runs probe.lua under each tag, and returns the first answer that names failures.
func (s *Store) tryCommands(ctx context.Context, server *redis.Client, tags []string) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	pipe, runs := server.Pipeline(), make([]*redis.Cmd, len(tags))
	for i, tag := range tags {
		runs[i] = pipe.Eval(ctx, probeLua, []string{s.probeKey('b', tag), s.probeKey('l', tag)})
	}
	_, err := pipe.Exec(ctx)
	if s.cluster != nil && isTurnedAway(err) {
		return nil, nil // the slot is on the move, which checks follow
	}
	if err != nil {
		return nil, err
	}
	for _, run := range runs {
		failures, err := run.StringSlice()
		if err != nil || len(failures) > 0 {
			return failures, err
		}
	}
	return nil, nil
}

// findShards writes a key, and reads it from scripts whose first keys have other
// hash tags. An endpoint in front of shards refuses those, or misses the key.
func (s *Store) findShards(ctx context.Context, tags []string) error {
	ctx, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	server, marker := s.single.server, s.probeKey('b', rand.Text())
	err := server.Eval(ctx, "redis.call('SET', KEYS[1], '', 'PX', '60000') return 1", []string{marker}).Err()
	if err != nil {
		return err
	}
	pipe := server.Pipeline()
	for _, tag := range tags {
		pipe.Eval(ctx, "return redis.call('MGET', KEYS[2])[1]", []string{s.probeKey('b', tag), marker})
	}
	_, err = pipe.Exec(ctx)
	if _, answered := errors.AsType[redis.Error](err); answered { // which a missing value is too
		s.sharded.Store(true)
		err = nil
	}
	server.Eval(ctx, "redis.call('DEL', KEYS[1]) return 1", []string{marker}) // or else it expires
	return err
}

// readSettings returns a warning for each setting of a server that makes counts wrong.
// Once Redis has refused to tell, it is not asked again, so as not to fill its ACL log.
func (s *Store) readSettings(ctx context.Context, server *redis.Client) (warnings []string) {
	if s.policyHidden.Load() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	info := server.InfoMap(ctx)
	if info.Item("Replication", "role") == "slave" {
		warnings = append(warnings, "the server is a replica, so its master and other replicas do not see these counts: name its master")
	}
	policy := info.Item("Memory", "maxmemory_policy")
	if policy == "" {
		config, err := server.ConfigGet(ctx, "maxmemory-policy").Result()
		policy = config["maxmemory-policy"]
		if _, refused := answerOf(err); policy == "" && (err == nil || refused) {
			s.policyHidden.Store(true)
		}
	}
	if policy != "" && policy != "noeviction" {
		warnings = append(warnings, fmt.Sprintf("its maxmemory-policy is %.40s, so when it is full it evicts counters, and their keys start afresh: set noeviction", policy))
	}
	return warnings
}
