"""Replays interleavings of several connections, and compares what happens with what SQL Server does.

It connects as a superuser through the PG* variables, to a throw-away server that has wal_level = logical and
max_prepared_transactions above 0, and replaces the database mssql_locks_conformance there.

Lines above a file's first "case NAME" run before each of its cases. A, B, ... are connections, and @A is A's pid.

  setup SQL                 run on a connection of its own
  enable t u                sys.enable_locking on each table
  begin A B at LEVEL        open transactions at one of SQL Server's six levels
  A: SQL                    must succeed
  A: SQL ==> 1|10; 2|20     these rows (in order if it has ORDER BY), or "none"
  A: SQL ==> @token         one row, which replaces @token in later lines
  A: SQL ==> error 40P01    this SQLSTATE
  A: SQL ==> waits          blocks on a lock, ours or PostgreSQL's
  A resumes ==> ...         what becomes of it
  A still waits
  A disconnects
  locks A t ==> OBJECT IX; KEY X x2; index-KEY S WAIT
                            exactly these rows of sys.dm_tran_locks for the table; "index-" marks a nonclustered
                            index, and pages count only if one is named
"""
