package settings

import "math"

// declare lists every setting, with the field of Config that it fills and the method that reads its kind of value.
// They are read in this order. To add one, add a line here; the tests then say what config.yaml and the manual lack.
func (r *reader) declare() []setting {
	c := r.config
	tls, token, rotation, limits := &c.TLS, &c.Token, &c.KeyRotation, &c.Limits
	ums, ys7, pg, redis := &c.UMS, &c.YS7, &c.Postgres, &c.Redis
	return []setting{
		{name: "version", read: into(&c.version, r.number), fallback: "1",
			meaning: "The version of the file's format."},
		{name: "listen", read: into(&c.Listen, r.address), fallback: "127.0.0.1:10200", atStart: fixed(c.Listen),
			meaning: "The address for the app protocol, the public keys and the health checks."},
		{name: "internal_listen", read: into(&c.InternalListen, r.address), fallback: "127.0.0.1:10201",
			atStart: fixed(c.InternalListen), meaning: "The address for metrics and the routes for services."},
		{name: "internal_url", read: into(&c.InternalURL, r.publishedURL),
			meaning: "The URL at which services reach `internal_listen`."},
		{name: "failure_body", read: into(&c.FailureBody, r.flag), fallback: "false",
			meaning: "Whether the answer to a failed message carries an empty `body`."},
		{name: "strict_acl", read: into(&c.StrictACL, r.flag), fallback: "false",
			meaning: "Whether `ACL_SET` refuses every unknown field of an entry."},

		{name: "tls.cert_file", read: into(&tls.CertFile, r.file), atStart: fixed(tls.CertFile != ""),
			meaning: "The certificate that turns HTTPS on for both listeners."},
		{name: "tls.key_file", read: into(&tls.KeyFile, r.file), meaning: "The private key of `tls.cert_file`."},
		{name: "tls.min_version", read: into(&tls.MinVersion, r.tlsVersion), fallback: "1.2",
			choices: []string{"1.0", "1.1", "1.2", "1.3"}, meaning: "The oldest version of TLS that is accepted."},
		{name: "tls.session_secret", read: into(&tls.SessionSecret, r.secret), shortest: 32,
			meaning: "The secret that lets a TLS session resume on another node or after a restart."},
		{name: "allow_plaintext", read: into(&c.AllowPlaintext, r.flag), fallback: "false",
			atStart: fixed(c.AllowPlaintext), meaning: "Whether AMS may listen beyond loopback without TLS."},
		{name: "trusted_proxies", read: into(&c.TrustedProxies, r.proxies),
			meaning: "The addresses or ranges whose `X-Forwarded-For` header is believed."},
		{name: "proxy_protocol", read: into(&c.ProxyProtocol, r.flag), fallback: "false",
			meaning: "Whether `trusted_proxies` may start a connection to `listen` with a PROXY header."},
		// The stop timeouts in deploy/ allow for the longest delay.
		{name: "shutdown_delay", read: into(&c.ShutdownDelay, r.duration), fallback: "0s", least: "0s", most: "2m",
			meaning: "How long a node goes on serving after SIGTERM."},
		{name: "data_dir", read: into(&c.DataDir, r.path), fallback: "data", atStart: fixed(c.DataDir),
			meaning: "The folder of the embedded store, or of the removals that a node of a shared store has seen."},
		{name: "cached_users", read: into(&c.CachedUsers, r.number), fallback: "1000000",
			least: "1000", most: "20000000", atStart: fixed(c.CachedUsers),
			meaning: "How many of the stored users who signed in last a node can check from memory."},

		{name: "token.issuer", read: into(&token.Issuer, r.text), fallback: "http://127.0.0.1:10200",
			meaning: "The issuer that every token names."},
		{name: "token.audience", read: into(&token.Audience, r.text), fallback: "ams",
			meaning: "The audience that every token names."},
		{name: "token.ttl", read: into(&token.TTL, r.duration), fallback: "2h", least: "1s", most: "30d",
			meaning: "How long a token is valid."},
		{name: "token.leeway", read: into(&token.Leeway, r.duration), fallback: "30s", least: "0s", most: "5m",
			meaning: "How long a token is still accepted after it expires, since clocks differ."},
		{name: "token.separate_shared", read: into(&token.SeparateShared, r.flag), fallback: "false",
			meaning: "Whether a guest's token gets an audience of its own."},

		listOf(r, "keys", &c.Keys, func(key *Key) []setting {
			return []setting{
				{name: "file", read: into(&key.File, r.file), meaning: "The file of one signing key in the schedule."},
				{name: "sign_from", read: into(&key.SignFrom, r.moment), meaning: "The time from which the key signs."},
				{name: "retire_at", read: into(&key.RetireAt, r.moment),
					meaning: "The time from which the key's tokens are refused."},
				{name: "agent", read: into(&key.Agent, r.path),
					meaning: "The socket of an ssh-agent that holds the private half of the key."},
			}
		}),
		{name: "key_rotation.seal_secret", read: into(&rotation.SealSecret, r.secret), shortest: 32,
			meaning: "The secret that encrypts the signing keys in the store."},
		{name: "key_rotation.previous_seal_secret", read: into(&rotation.PreviousSealSecret, r.secret), shortest: 32,
			meaning: "The old seal secret, while you change to a new one."},
		{name: "key_rotation.every", read: into(&rotation.Every, r.duration), fallback: "30d",
			least: "2s", most: "3650d", meaning: "How long each key signs."},
		{name: "key_rotation.lead", read: into(&rotation.Lead, r.duration), fallback: "2h", least: "1s", most: "365d",
			meaning: "How long a key is published before it signs."},
		{name: "key_rotation.alg", read: into(&rotation.Algorithm, r.choice), fallback: "ES256",
			choices: []string{"ES256", "EdDSA", "RS256"}, meaning: "The algorithm of new keys."},

		{name: "ums.url", read: into(&ums.URL, r.secretEndpoint), foreign: true,
			meaning: "The URL at which UMS checks a user's secret."},
		{name: "ums.ca_file", read: into(&ums.CAFile, r.path),
			meaning: "A private CA for `ums.url`, which is trusted in place of the system's CAs."},
		{name: "ums.timeout", read: into(&ums.Timeout, r.duration), fallback: "3s", least: "10ms", most: "1m",
			meaning: "How long AMS waits for an answer from UMS."},
		{name: "ums.cache_ttl", read: into(&ums.CacheTTL, r.duration), fallback: "60s", least: "0s", most: "7d",
			meaning: "How long AMS remembers an answer from UMS."},

		{name: "ys7.base_url", read: into(&ys7.BaseURL, r.endpoint), fallback: "https://open.ys7.com",
			meaning: "The URL of ys7, which is the only place that is sent `ys7.app_secret`."},
		{name: "ys7.app_key", read: into(&ys7.AppKey, r.secret), foreign: true,
			meaning: "The app key of the ys7 account."},
		{name: "ys7.app_secret", read: into(&ys7.AppSecret, r.secret), foreign: true,
			meaning: "The secret of `ys7.app_key`."},
		{name: "ys7.area_domains", read: into(&ys7.AreaDomains, r.origins),
			meaning: "Further origins that may be sent the account's token."},
		{name: "ys7.min_reget_interval", read: into(&ys7.MinRegetInterval, r.duration), fallback: "10s",
			least: "0s", most: "1d", meaning: "The shortest time between two forced renewals of a ys7 token."},
		{name: "ys7.sub_accounts_only", read: into(&ys7.SubAccountsOnly, r.flag), fallback: "false",
			meaning: "Whether only users with a `ys7_account_id` get a ys7 token."},

		{name: "postgres.url", read: into(&pg.URL, r.secret), foreign: true, atStart: fixed(pg.URL != ""),
			meaning: "The PostgreSQL database that several nodes share as their store."},
		{name: "postgres.max_staleness", read: into(&pg.MaxStaleness, r.duration), fallback: "60s",
			least: "500ms", most: "1d", atStart: fixed(pg.MaxStaleness),
			meaning: "How long a node goes on without PostgreSQL."},

		{name: "redis.url", read: into(&redis.URL, r.secret), foreign: true, atStart: fixed(redis.URL != ""),
			meaning: "The Redis that several nodes share as their store."},
		{name: "redis.password", read: into(&redis.Password, r.secret), foreign: true,
			meaning: "The password of Redis itself, which replaces the one in the URL."},
		{name: "redis.prefix", read: into(&redis.Prefix, r.text), fallback: "ams:",
			meaning: "The text that starts the name of every key in Redis."},
		{name: "redis.ca_file", read: into(&redis.CAFile, r.path), meaning: "A private CA for Redis."},
		{name: "redis.cert_file", read: into(&redis.CertFile, r.path), meaning: "A client certificate for Redis."},
		{name: "redis.key_file", read: into(&redis.KeyFile, r.path), meaning: "The private key of `redis.cert_file`."},
		{name: "redis.min_replicas", read: into(&redis.MinReplicas, r.number), fallback: "0",
			meaning: "How many replicas must confirm a write before AMS answers."},
		{name: "redis.replica_timeout", read: into(&redis.ReplicaTimeout, r.duration), fallback: "1s",
			least: "10ms", most: "5s", meaning: "How long AMS waits for those replicas."},
		{name: "redis.max_staleness", read: into(&redis.MaxStaleness, r.duration), fallback: "60s",
			least: "500ms", most: "1d", atStart: fixed(redis.MaxStaleness),
			meaning: "How long a node goes on without Redis."},

		listOf(r, "services", &c.Services, func(service *Service) []setting {
			return []setting{
				{name: "name", read: into(&service.Name, r.text),
					meaning: "The name with which a service signs in on `internal_listen`."},
				{name: "secret", read: into(&service.Secret, r.secret),
					meaning: "The secret with which the service signs in."},
				{name: "roles", read: into(&service.Roles, r.roles), choices: []string{"verify", "admin", "exchange"},
					meaning: "The roles of the service, which decide the routes that it may call."},
			}
		}),

		{name: "limits.issue_per_minute", read: into(&limits.Issue, r.number), fallback: "60",
			meaning: "How many tokens one user may get in a minute."},
		{name: "limits.set_per_minute", read: into(&limits.Set, r.number), derived: func() int { return limits.Issue },
			meaning: "How many changes of access lists one user may make in a minute."},
		{name: "limits.failures_per_minute", read: into(&limits.Failures, r.number), fallback: "10",
			meaning: "How many wrong secrets one address may send for one username in a minute."},
		{name: "limits.address_failures_per_minute", read: into(&limits.AddressFailures, r.numberOrNoLimit),
			derived: func() int { return min(limits.Failures, math.MaxInt32/10) * 10 },
			meaning: "How many wrong secrets one address may send for all usernames in a minute."},

		{name: "log.level", read: into(&c.LogLevel, r.logLevel), fallback: "info",
			choices: []string{"debug", "info", "warn", "error"}, meaning: "The least severe level that is logged."},
	}
}
