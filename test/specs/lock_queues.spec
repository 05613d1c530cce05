# Relaxed FIFO order, and conversions.
setup { CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (10), (20), (30); }
teardown { DROP TABLE t; }

session a
setup { BEGIN; }
step a_ix { SELECT sys.lock_acquire(sys.object_resource('t'), 'IX'); }
step a_s { SELECT sys.lock_acquire(sys.object_resource('t'), 'S'); }
step a_x { SELECT sys.lock_acquire(sys.object_resource('t'), 'X'); }
step a_end { COMMIT; }

session b
setup { BEGIN; }
step b_s { SELECT sys.lock_acquire(sys.object_resource('t'), 'S'); }
step b_end { ROLLBACK; }

session c
setup { BEGIN; }
step c_is { SELECT sys.lock_acquire(sys.object_resource('t'), 'IS'); }
step c_ix { SELECT sys.lock_acquire(sys.object_resource('t'), 'IX'); }
step c_end { COMMIT; }

session observer
step look { SELECT request_mode, request_status FROM sys.dm_tran_locks WHERE resource_type = 'OBJECT' ORDER BY 2, 1; }

# IS passes the waiting S, with which it agrees. IX does not.
permutation a_ix b_s c_is look a_end b_end c_end
permutation a_ix b_s c_ix a_end look b_end c_end

# A conversion shows as two rows, and is served before an earlier request.
permutation a_s b_s c_ix a_x look b_end a_end c_end
