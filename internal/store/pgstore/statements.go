package pgstore

import "strings"

// A session may be shared through a pooler, and a proxy may send reads to a standby. So no statement relies on
// the search path, and every read is written to fail on a standby.

const (
	// noBalancing makes Pgpool-II send a statement to the primary.
	noBalancing = "/*NO LOAD BALANCE*/ "

	undefinedTable  = "42P01"
	undefinedSchema = "3F000"
	negativeOffset  = "2201X"
)

// qualified puts the schema before every name in a statement that starts with "ams_".
func (s *Server) qualified(sql string) string {
	return strings.ReplaceAll(sql, "ams_", *s.schema.Load()+".ams_")
}

// onPrimary wraps a query so that it fails on a standby, where its OFFSET is negative. OFFSET is evaluated even
// if there are no rows. A proxy that recognizes volatile functions also sends such a query to the primary.
func (s *Server) onPrimary(sql string) string {
	return noBalancing + "SELECT * FROM (" + s.qualified(sql) + ") q OFFSET -pg_is_in_recovery()::int"
}

// standbyError converts the error of onPrimary's negative OFFSET to errStandby, and returns any other as it is.
func standbyError(err error) error {
	if codeOf(err) == negativeOffset {
		return errStandby
	}
	return err
}
