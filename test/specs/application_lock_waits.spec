# sp_getapplock reports a wait, a time-out and a deadlock in its result, and the transaction goes on.
session a
setup { BEGIN; }
step a_one { SELECT sys.sp_getapplock('one', 'Update'); }
step a_two { SELECT sys.sp_getapplock('two', 'Exclusive'); }
step a_end { COMMIT; }

session b
setup { BEGIN; }
step b_test { SELECT sys.applock_test('public', 'one', 'Shared') AS shared, sys.applock_test('public', 'one', 'Update') AS update; }
step b_impatient { SELECT sys.sp_getapplock('one', 'Update', locktimeout => 0); }
step b_one { SELECT sys.sp_getapplock('one', 'Exclusive'); }
step b_two { SELECT sys.sp_getapplock('two', 'Exclusive'); }
step b_release { SELECT sys.sp_releaseapplock('two'); }
step b_end { COMMIT; }

permutation a_one b_test b_impatient b_one a_end b_end

# The victim keeps its locks, so the other waits until it lets go.
permutation a_one b_two a_two b_one b_release a_end b_end
