package pgstore

import "strings"

// A session may be shared through a pooler, and an address may send reads to a standby. So a statement
// relies on no search path, and one that reads fails on a standby.

const (
	// noBalancing makes Pgpool-II send a statement to the primary.
	noBalancing = "/*NO LOAD BALANCE*/ "

	undefinedTable  = "42P01"
	undefinedSchema = "3F000"
	negativeOffset  = "2201X"
)

// qualified puts the schema before every name of AMS's in a statement.
func (s *Server) qualified(sql string) string {
	return strings.ReplaceAll(sql, "ams_", *s.schema.Load()+".ams_")
}

// reading returns a query that only a primary answers. The test is in OFFSET, which counts even
// where there is no row. A proxy that knows volatile functions also takes it as a reason to ask the primary.
func (s *Server) reading(sql string) string {
	return noBalancing + "SELECT * FROM (" + s.qualified(sql) + ") q OFFSET -pg_is_in_recovery()::int"
}

// named gives the failure of that test its cause.
func named(err error) error {
	if codeOf(err) == negativeOffset {
		return errStandby
	}
	return err
}
