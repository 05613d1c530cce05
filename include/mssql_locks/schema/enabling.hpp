// Opting tables in and out. catalog.hpp says how that is stored.
#pragma once

#include "mssql_locks/backend/catalog.hpp"

namespace mssql_locks {

enum class IndexOptionsAre : std::uint8_t { Kept, Replaced };

// Both need the table's owner, and wait for those who are using it.
void enable_locking(Oid table, LockingOptions options, IndexOptionsAre index_options,
                    const char* guard_name = kGuardTriggerName);
void disable_locking(Oid table);

// Returns how many it has enabled. It passes over those that are, partitions, and the tables of extensions.
int enable_locking_in_schema(Oid schema, LockingOptions options);

void check_ownership(Oid table);

// Nobody may be in the middle of a transaction that has used the table under other rules. The first is for a user's
// call, which it checks, and returns the table with its partitions. The second also takes Sch-M.
List* lock_out_users(Oid table, const char* action);
void lock_family(Oid table);

// Takes a List of IndexOptions. The caller has locked out the table's users.
void store_index_options(Oid table, List* indexes);

// Undoes any DISABLE TRIGGER on the guards of a table and its partitions.
void keep_guards_firing(Oid table);

// Takes Sch-M on the table's root. The caller has PostgreSQL's AccessExclusiveLock.
void lock_for_schema_change(Oid table);

} // namespace mssql_locks
