# "make valgrind" runs the regression suite, or TESTS, with the server under valgrind's memcheck.

valgrind: built
	@scripts/install-deps test valgrind
	@MSSQL_LOCKS_VALGRIND=1 scripts/run-tests $(or $(TESTS),regress isolation)
