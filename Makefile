EXTENSION = mssql_locks
EXTVERSION := $(shell sed -n "s/^default_version = '\(.*\)'/\1/p" $(EXTENSION).control)

PG_CONFIG ?= pg_config
WARNINGS = -Wall -Wextra -Wshadow $(if $(WERROR),-Werror)

# These goals install what they need, so they must work before there is a pg_config.
DEVELOPMENT_GOALS = deps built test lint psql demo example bench soak sanitize deb dist test-pg17 test-pg18 \
	test-postgres core-tests fuzz valgrind

ifneq ($(filter-out $(DEVELOPMENT_GOALS),$(or $(MAKECMDGOALS),all)),)
include make/extension.mk
endif
include make/development.mk make/core_tests.mk make/fuzz.mk make/valgrind.mk
