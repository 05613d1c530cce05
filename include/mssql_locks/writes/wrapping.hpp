// Keeps our routines in a table's cache entry, and its guard trigger out of sight, while anybody holds the table.
//
// The two go together: an entry is either wrapped, or as PostgreSQL has built it, and then the guard fires before any
// write. So no path can write a row unnoticed.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

struct TableHold {
    Relation table = nullptr;
    TableHold* older = nullptr; // the next hold on the same table
};

// The hold keeps the cache entry alive, and must be released before an abort cleans up the cache.
void hold_table(TableHold& hold, Relation table);
void release_table(TableHold& hold);

// Null if nobody holds it.
TableHold* newest_hold_on(Relation table);

// heap_getnext() refuses a table whose routines are not the heap's own. This gives them back until the next call of
// wrap_bare_tables(), which must come before the next write.
void lay_bare(Relation table);
void wrap_bare_tables();

// Sets each flag that tells PostgreSQL of BEFORE ROW triggers, with or without regard to the guard. Such a trigger
// costs a tuple lock, stops batching and the direct modification of foreign tables, and makes generated columns count
// as updated. The caller holds a table.
void count_guard_trigger(TriggerDesc* triggers, bool counts);

} // namespace mssql_locks
