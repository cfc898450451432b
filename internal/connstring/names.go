package connstring

import "strings"

// known reports whether name is so surely a parameter that a message may show it, even after a password.
// A name that is not known works all the same.
func known(name string) bool {
	lower := strings.ToLower(name)
	return driverParams[lower] || serverParams[lower] || foreignParams[lower]
}

func secret(name string) bool { return name == "password" || name == "sslpassword" }

// custom reports whether name is that of an application's own setting, which may hold anything.
func custom(name string) bool { return strings.Contains(name, ".") }

var (
	addressParams = set(`host port user dbname database`)

	driverParams = set(`host port user dbname database password passfile connect_timeout service servicefile
		sslmode sslkey sslcert sslcertmode sslrootcert sslnegotiation sslpassword sslsni krbspn krbsrvname
		target_session_attrs min_protocol_version max_protocol_version channel_binding require_auth
		statement_cache_capacity description_cache_capacity default_query_exec_mode
		pool_max_conns pool_min_conns pool_min_idle_conns pool_max_conn_lifetime pool_max_conn_lifetime_jitter
		pool_max_conn_idle_time pool_health_check_period pool_ping_timeout`)

	serverParams = set(`options application_name replication role search_path timezone datestyle intervalstyle
		client_encoding client_min_messages extra_float_digits work_mem jit plan_cache_mode synchronous_commit
		statement_timeout lock_timeout deadlock_timeout transaction_timeout idle_in_transaction_session_timeout
		idle_session_timeout default_transaction_isolation default_transaction_read_only standard_conforming_strings
		tcp_user_timeout tcp_keepalives_idle tcp_keepalives_interval tcp_keepalives_count`)

	// Those of libpq, Prisma, JDBC, lib/pq, asyncpg, node-postgres, Rails, Npgsql and migration tools, in lower case.
	foreignParams = set(`hostaddr keepalives keepalives_idle keepalives_interval keepalives_count gssencmode gsslib
		gssdelegation fallback_application_name load_balance_hosts requirepeer requiressl sslcompression sslcrl sslcrldir
		sslkeylogfile ssl_min_protocol_version ssl_max_protocol_version oauth_issuer oauth_client_id oauth_scope
		schema pgbouncer connection_limit pool_timeout socket_timeout sslaccept sslidentity statement_cache_size
		max_connection_lifetime max_idle_connection_lifetime
		currentschema applicationname connecttimeout sockettimeout logintimeout tcpkeepalive preparethreshold
		targetservertype loadbalancehosts rewritebatchedinserts stringtype sslfactory usessl servertimezone
		binary_parameters disable_prepared_binary_result sslinline
		ssl timeout command_timeout prepared_statement_cache_size prepare_threshold uselibpqcompat query_timeout
		pool pool_size max_overflow pool_mode encoding charset prepared_statements reconnect checkout_timeout
		username uid pooling maxpoolsize minpoolsize commandtimeout searchpath
		x-migrations-table x-multi-statement x-statement-timeout supa`)
)

const duration = "a duration, such as 30s"

var wantedValues = map[string]string{
	"sslmode":                       "disable, allow, prefer, require, verify-ca or verify-full",
	"sslcert":                       "given together with sslkey",
	"connect_timeout":               "a whole number of seconds",
	"service":                       "a section of a service file that can be read",
	"target_session_attrs":          "any, read-write, read-only, primary, standby or prefer-standby",
	"channel_binding":               "disable, prefer or require",
	"default_query_exec_mode":       "cache_statement, cache_describe, describe_exec, exec or simple_protocol",
	"statement_cache_capacity":      "a whole number",
	"description_cache_capacity":    "a whole number",
	"pool_max_conns":                "a whole number, at least 1",
	"pool_min_conns":                "a whole number",
	"pool_min_idle_conns":           "a whole number",
	"pool_max_conn_lifetime":        duration,
	"pool_max_conn_lifetime_jitter": duration,
	"pool_max_conn_idle_time":       duration,
	"pool_ping_timeout":             duration,
	"pool_health_check_period":      "a positive duration, such as 30s",
}

func set(words string) map[string]bool {
	all := map[string]bool{}
	for word := range strings.FieldsSeq(words) {
		all[word] = true
	}
	return all
}
