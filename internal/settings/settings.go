package settings

import "strconv"

// settings declares every setting, in the manual's order. To add one, declare it here and read it
// into Config in load.go. The tests then say what config.yaml and the manual lack.
var settings = []setting{
	{
		name: "version", fallback: "1",
		meaning: "The version of the file's format.",
	},
	{
		name: "listen", fallback: "127.0.0.1:10200", atStart: func(c *Config) string { return c.Listen },
		meaning: "The address for the app protocol, the public keys and the health checks.",
	},
	{
		name: "internal_listen", fallback: "127.0.0.1:10201", atStart: func(c *Config) string { return c.InternalListen },
		meaning: "The address for metrics and the routes for services.",
	},
	{
		name:    "internal_url",
		meaning: "The URL at which services reach `internal_listen`.",
	},
	{
		name: "failure_body", fallback: "false",
		meaning: "Whether the answer to a failed message carries an empty `body`.",
	},
	{
		name: "strict_acl", fallback: "false",
		meaning: "Whether `ACL_SET` refuses every unknown field of an entry.",
	},
	{
		name: "tls.cert_file", atStart: func(c *Config) string { return strconv.FormatBool(c.TLS.CertFile != "") },
		meaning: "The certificate that turns HTTPS on for both listeners.",
	},
	{
		name:    "tls.key_file",
		meaning: "The private key of `tls.cert_file`.",
	},
	{
		name: "tls.min_version", fallback: "1.2", choices: []string{"1.0", "1.1", "1.2", "1.3"},
		meaning: "The oldest version of TLS that is accepted.",
	},
	{
		name: "tls.session_secret", secret: true, shortest: 32,
		meaning: "The secret that lets a TLS session resume on another node or after a restart.",
	},
	{
		name: "allow_plaintext", fallback: "false", atStart: func(c *Config) string { return strconv.FormatBool(c.AllowPlaintext) },
		meaning: "Whether AMS may listen beyond loopback without TLS.",
	},
	{
		name:    "trusted_proxies",
		meaning: "The addresses or ranges whose `X-Forwarded-For` header is believed.",
	},
	{
		name: "proxy_protocol", fallback: "false",
		meaning: "Whether `trusted_proxies` may start a connection to `listen` with a PROXY header.",
	},
	{
		name: "shutdown_delay", fallback: "0s", least: "0s", most: "2m", // the stop timeouts in deploy/ allow for the longest delay
		meaning: "How long a node goes on serving after SIGTERM.",
	},
	{
		name: "data_dir", fallback: "data", atStart: func(c *Config) string { return c.DataDir },
		meaning: "The folder of the embedded store, or of the removals that a node of a shared store has seen.",
	},
	{
		name: "cached_users", fallback: "1000000", least: "1000", most: "20000000", atStart: func(c *Config) string { return strconv.Itoa(c.CachedUsers) },
		meaning: "How many of the stored users who signed in last a node can check from memory.",
	},
	{
		name: "token.issuer", fallback: "http://127.0.0.1:10200",
		meaning: "The issuer that every token names.",
	},
	{
		name: "token.audience", fallback: "ams",
		meaning: "The audience that every token names.",
	},
	{
		name: "token.ttl", fallback: "2h", least: "1s", most: "30d",
		meaning: "How long a token is valid.",
	},
	{
		name: "token.leeway", fallback: "30s", least: "0s", most: "5m",
		meaning: "How long a token is still accepted after it expires, since clocks differ.",
	},
	{
		name: "token.separate_shared", fallback: "false",
		meaning: "Whether a guest's token gets an audience of its own.",
	},
	{
		name:    "keys[].file",
		meaning: "The file of one signing key in the schedule.",
	},
	{
		name:    "keys[].sign_from",
		meaning: "The time from which the key signs.",
	},
	{
		name:    "keys[].retire_at",
		meaning: "The time from which the key's tokens are refused.",
	},
	{
		name:    "keys[].agent",
		meaning: "The socket of an ssh-agent that holds the private half of the key.",
	},
	{
		name: "key_rotation.seal_secret", secret: true, shortest: 32,
		meaning: "The secret that encrypts the signing keys in the store.",
	},
	{
		name: "key_rotation.previous_seal_secret", secret: true, shortest: 32,
		meaning: "The old seal secret, while you change to a new one.",
	},
	{
		name: "key_rotation.every", fallback: "30d", least: "2s", most: "3650d",
		meaning: "How long each key signs.",
	},
	{
		name: "key_rotation.lead", fallback: "2h", least: "1s", most: "365d",
		meaning: "How long a key is published before it signs.",
	},
	{
		name: "key_rotation.alg", fallback: "ES256", choices: []string{"ES256", "EdDSA", "RS256"},
		meaning: "The algorithm of new keys.",
	},
	{
		name: "ums.url", secret: true, foreign: true,
		meaning: "The URL at which UMS checks a user's secret.",
	},
	{
		name:    "ums.ca_file",
		meaning: "A private CA for `ums.url`, which is trusted in place of the system's CAs.",
	},
	{
		name: "ums.timeout", fallback: "3s", least: "10ms", most: "1m",
		meaning: "How long AMS waits for an answer from UMS.",
	},
	{
		name: "ums.cache_ttl", fallback: "60s", least: "0s", most: "7d",
		meaning: "How long AMS remembers an answer from UMS.",
	},
	{
		name: "ys7.base_url", fallback: "https://open.ys7.com",
		meaning: "The URL of ys7, which is the only place that is sent `ys7.app_secret`.",
	},
	{
		name: "ys7.app_key", secret: true, foreign: true,
		meaning: "The app key of the ys7 account.",
	},
	{
		name: "ys7.app_secret", secret: true, foreign: true,
		meaning: "The secret of `ys7.app_key`.",
	},
	{
		name:    "ys7.area_domains",
		meaning: "Further origins that may be sent the account's token.",
	},
	{
		name: "ys7.min_reget_interval", fallback: "10s", least: "0s", most: "1d",
		meaning: "The shortest time between two forced renewals of a ys7 token.",
	},
	{
		name: "ys7.sub_accounts_only", fallback: "false",
		meaning: "Whether only users with a `ys7_account_id` get a ys7 token.",
	},
	{
		name: "postgres.url", secret: true, foreign: true, atStart: func(c *Config) string { return strconv.FormatBool(c.Postgres.URL != "") },
		meaning: "The PostgreSQL database that several nodes share as their store.",
	},
	{
		name: "postgres.max_staleness", fallback: "60s", least: "500ms", most: "1d", atStart: func(c *Config) string { return c.Postgres.MaxStaleness.String() },
		meaning: "How long a node goes on without PostgreSQL.",
	},
	{
		name: "redis.url", secret: true, foreign: true, atStart: func(c *Config) string { return strconv.FormatBool(c.Redis.URL != "") },
		meaning: "The Redis that several nodes share as their store.",
	},
	{
		name: "redis.password", secret: true, foreign: true,
		meaning: "The password of Redis itself, which replaces the one in the URL.",
	},
	{
		name: "redis.prefix", fallback: "ams:",
		meaning: "The text that starts the name of every key in Redis.",
	},
	{
		name:    "redis.ca_file",
		meaning: "A private CA for Redis.",
	},
	{
		name:    "redis.cert_file",
		meaning: "A client certificate for Redis.",
	},
	{
		name:    "redis.key_file",
		meaning: "The private key of `redis.cert_file`.",
	},
	{
		name: "redis.min_replicas", fallback: "0",
		meaning: "How many replicas must confirm a write before AMS answers.",
	},
	{
		name: "redis.replica_timeout", fallback: "1s", least: "10ms", most: "5s",
		meaning: "How long AMS waits for those replicas.",
	},
	{
		name: "redis.max_staleness", fallback: "60s", least: "500ms", most: "1d", atStart: func(c *Config) string { return c.Redis.MaxStaleness.String() },
		meaning: "How long a node goes on without Redis.",
	},
	{
		name:    "services[].name",
		meaning: "The name with which a service signs in on `internal_listen`.",
	},
	{
		name: "services[].secret", secret: true,
		meaning: "The secret with which the service signs in.",
	},
	{
		name: "services[].roles", choices: []string{"verify", "admin", "exchange"},
		meaning: "The roles of the service, which decide the routes that it may call.",
	},
	{
		name: "limits.issue_per_minute", fallback: "60",
		meaning: "How many tokens one user may get in a minute.",
	},
	{
		name:    "limits.set_per_minute",
		meaning: "How many changes of access lists one user may make in a minute.",
	},
	{
		name: "limits.failures_per_minute", fallback: "10",
		meaning: "How many wrong secrets one address may send for one username in a minute.",
	},
	{
		name:    "limits.address_failures_per_minute",
		meaning: "How many wrong secrets one address may send for all usernames in a minute.",
	},
	{
		name: "log.level", fallback: "info", choices: []string{"debug", "info", "warn", "error"},
		meaning: "The least severe level that is logged.",
	},
}
