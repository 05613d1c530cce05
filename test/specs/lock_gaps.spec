# A range lock guards its key and the gap below it.
setup { CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (10), (20), (30); }
teardown { DROP TABLE t; }

session reader
setup { BEGIN; }
step read { SELECT sys.lock_range('t', 12, 20); }
step read_tail { SELECT sys.lock_range('t', 35, NULL); }
step reader_end { COMMIT; }

session writer
setup { BEGIN; }
step outside { SELECT sys.lock_insert('t', 5) AS below, sys.lock_insert('t', 35) AS above; }
step insert_15 { SELECT sys.lock_insert('t', 15); }
step add_15 { INSERT INTO t VALUES (15); }
step insert_25 { SELECT sys.lock_insert('t', 25); }
step insert_99 { SELECT sys.lock_insert('t', 99); }
step delete_20 { DELETE FROM t WHERE id = 20 AND sys.lock_acquire(sys.key_resource('t', 20), 'X') = 'X'; }
step writer_commit { COMMIT; }
step writer_rollback { ROLLBACK; }

permutation read outside insert_15 reader_end writer_commit
# The next key's gap reaches past the range, and the end key's to infinity.
permutation read insert_25 reader_end writer_commit
permutation read_tail insert_99 reader_end writer_commit

# A walk that has waited counts what is there afterwards.
permutation insert_15 add_15 read writer_commit reader_end
permutation insert_15 add_15 read writer_rollback reader_end
permutation delete_20 read writer_commit reader_end
