// Opting tables in and out. catalog.hpp says how that is stored.
#pragma once

#include "mssql_locks/backend/catalog.hpp"

namespace mssql_locks {

// Both need the table's owner, and wait for those who are using it.
void enable_locking(Oid table, const LockingOptions& options, const char* guard_name = kGuardTriggerName);
void disable_locking(Oid table);

void check_ownership(Oid table);

// Undoes any DISABLE TRIGGER on the guards of a table and its partitions.
void keep_guards_firing(Oid table);

// Takes Sch-M on the table's root. The caller has PostgreSQL's AccessExclusiveLock.
void lock_for_schema_change(Oid table);

} // namespace mssql_locks
