package redisstore

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/wonlycloud/ams/internal/store/shared"
)

const (
	sentinelPoll = 100 * time.Millisecond
	// discoverEvery is the number of polls between two requests for the addresses of other Sentinels.
	discoverEvery = 100
	// lateAnswer is how long to wait for the other Sentinels at the start, after the first has answered.
	lateAnswer = 200 * time.Millisecond
)

// sentinels keeps track of the master. It polls each Sentinel separately, because go-redis's failover client
// waits for the slowest one. If they disagree, the Sentinel that knows of the latest failover counts.
type sentinels struct {
	options *redis.FailoverOptions
	// moved is called when the master has another address.
	moved   func()
	running sync.WaitGroup

	mu      sync.Mutex
	views   map[string]view
	current string
	first   time.Time
}

// view is what a Sentinel last said. It is zero before its first answer.
type view struct {
	master string
	epoch  int64
	err    error
	// backed is set if the Sentinel saw the master up and could reach a majority of Sentinels. It is the time of
	// that check.
	backed time.Time
}

func watchSentinels(ctx context.Context, options *redis.FailoverOptions, moved func()) *sentinels {
	s := &sentinels{options: options, moved: moved, views: map[string]view{}}
	for _, address := range options.SentinelAddrs {
		s.add(ctx, address)
	}
	return s
}

func (s *sentinels) add(ctx context.Context, address string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.views[address]; !known {
		s.views[address] = view{}
		s.running.Go(func() { s.watch(ctx, address) })
	}
}

func (s *sentinels) watch(ctx context.Context, address string) {
	o := s.options
	client := redis.NewSentinelClient(&redis.Options{
		Addr: address, ClientName: o.ClientName, TLSConfig: o.TLSConfig,
		Username: o.SentinelUsername, Password: o.SentinelPassword, AuthEmptyPassword: o.SentinelAuthEmptyPassword,
		DisableIdentity: true, Protocol: 2, PoolSize: 1, MaxRetries: -1, DialerRetries: 1,
		DialTimeout: o.DialTimeout, ReadTimeout: ioTimeout, ContextTimeoutEnabled: true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	})
	context.AfterFunc(ctx, func() { _ = client.Close() }) // ends a read from a Sentinel that hangs
	for poll := 0; ctx.Err() == nil; poll++ {
		v := s.ask(ctx, client)
		if v.err != nil {
			v.err = fmt.Errorf("Sentinel %s: %w", address, v.err) //nolint:staticcheck // a name
		}
		if s.note(address, v) {
			s.moved()
		}
		if v.err == nil && poll%discoverEvery == 0 {
			for _, peer := range client.Sentinels(ctx, o.MasterName).Val() {
				s.add(ctx, net.JoinHostPort(peer["ip"], peer["port"]))
			}
		}
		shared.Sleep(ctx, sentinelPoll)
	}
}

// ask reads the epoch before the address, so that a failover in between cannot pair the new epoch with the old
// address.
func (s *sentinels) ask(ctx context.Context, client *redis.SentinelClient) (v view) {
	about, err := client.Master(ctx, s.options.MasterName).Result()
	if err != nil && !redis.IsPermissionError(err) {
		return view{err: err}
	}
	v.epoch, _ = strconv.ParseInt(about["config-epoch"], 10, 64)
	address, err := client.GetMasterAddrByName(ctx, s.options.MasterName).Result()
	if err != nil || len(address) != 2 {
		return view{err: errors.Join(errors.New("it names no master"), err)}
	}
	v.master = net.JoinHostPort(address[0], address[1])
	if asked := time.Now(); about["flags"] == "master" && client.CkQuorum(ctx, s.options.MasterName).Err() == nil {
		v.backed = asked
	}
	return v
}

// note records a Sentinel's view, and reports whether that changed the master's address.
func (s *sentinels) note(address string, v view) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.views[address] = v
	var best view
	for _, v := range s.views {
		better := best.master == "" || v.epoch > best.epoch || (v.epoch == best.epoch && v.master == s.current)
		if v.master != "" && better {
			best = v
		}
	}
	before := s.current
	if best.master == "" || best.master == before {
		return false
	}
	s.current = best.master
	if before == "" {
		s.first = time.Now()
	}
	return before != ""
}

// agree reports whether a Sentinel that can reach a majority, and so would know of a failover, has just named
// the current master.
func (s *sentinels) agree() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, v := range s.views {
		if v.master == s.current && time.Since(v.backed) < 5*sentinelPoll {
			return true
		}
	}
	return false
}

// master returns the master's address. It waits only until one has been named for the first time.
func (s *sentinels) master(ctx context.Context) (string, error) {
	for {
		address, err := s.knownMaster()
		if address != "" || err != nil {
			return address, err
		}
		if shared.Sleep(ctx, 5*time.Millisecond); ctx.Err() != nil {
			return "", fmt.Errorf("no Sentinel answers: %w", ctx.Err())
		}
	}
}

// knownMaster returns the master's address, or an error if every Sentinel has failed. It returns neither while a
// Sentinel's first answer is still worth waiting for.
func (s *sentinels) knownMaster() (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var problems []error
	for _, address := range s.options.SentinelAddrs {
		v := s.views[address]
		if v.master == "" && v.err == nil && (s.current == "" || time.Since(s.first) < lateAnswer) {
			return "", nil
		}
		problems = append(problems, v.err)
	}
	if s.current == "" {
		return "", errors.Join(problems...)
	}
	return s.current, nil
}
