# The extension itself: all, install, clean and PGXS's other goals.

MODULE_big = $(EXTENSION)
PGFILEDESC = "mssql_locks - SQL Server's lock manager"

SOURCES = $(sort $(wildcard src/*.cpp src/*/*.cpp src/*/*/*.cpp))
OBJS = $(SOURCES:.cpp=.o)
# CREATE EXTENSION runs the released scripts and then this update, so a new database and an updated one are alike.
RELEASED_VERSION = 1.0
UPDATE_PARTS = $(sort $(wildcard sql/update/*.sql))
DATA = $(wildcard sql/versions/*.sql)
DATA_built = build/$(EXTENSION)--$(RELEASED_VERSION)--$(EXTVERSION).sql

PG_CPPFLAGS = -DBOOST_DISABLE_ASSERTS -Iinclude -isystem $(shell $(PG_CONFIG) --includedir-server)
PG_CPPFLAGS += -idirafter $(shell $(PG_CONFIG) --includedir)
PG_CXXFLAGS = -std=c++17 -MMD -MP -fvisibility=hidden -fno-plt $(WARNINGS)
# Without it, a prefetch for writing becomes one for reading.
PG_CXXFLAGS += $(if $(findstring x86_64,$(shell $(CXX) -dumpmachine)),-mprfchw)
SHLIB_LINK = -lstdc++ -lpq $(ICU_LIBS)
EXTRA_CLEAN = $(OBJS:.o=.d) bench/in_backend.[od] build

# Nothing here is worth inlining into a query, so no bitcode is built.
override with_llvm := no

PGXS := $(shell $(PG_CONFIG) --pgxs)
ifeq ($(wildcard $(PGXS)),)
$(error PostgreSQL's development files were not found: run "make deps", or set PG_CONFIG)
endif
include $(PGXS)

# The library leans on PostgreSQL's internals, so compiling is no proof that it locks correctly.
PG_VERSIONS = $(shell cat debian/pgversions)
ifeq ($(filter $(MAJORVERSION),$(PG_VERSIONS))$(filter clean uninstall,$(MAKECMDGOALS)),)
$(error mssql_locks supports PostgreSQL $(PG_VERSIONS), and $(PG_CONFIG) is that of $(MAJORVERSION). \
    Set PG_CONFIG to another, or try this one with "make test PG_VERSIONS=$(MAJORVERSION)")
endif

$(DATA_built): $(UPDATE_PARTS)
	mkdir -p $(@D)
	cat $^ > $@

-include $(OBJS:.o=.d)

# The same library with the benchmark's function in it, so that Berkeley DB is no dependency of the real one.
build/bench/$(EXTENSION).so: $(OBJS) bench/in_backend.o
	mkdir -p $(@D)
	$(CXX) $(CXXFLAGS) -shared $^ $(LDFLAGS) $(SHLIB_LINK) -ldb -o $@

-include bench/in_backend.d
