// Package tenants holds only tests: Config.Settings and Options.Settings, with row security,
// roles, a schema for each tenant and an audit trigger.
//
// They log in as an ordinary role, on a server of their own, and so ignore TEST_DATABASE_URL.
package tenants
