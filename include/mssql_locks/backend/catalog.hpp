// What the system catalogs say about tables, indexes and resources. Nothing here locks a user's table.
#pragma once

#include "mssql_locks/backend/locking_options.hpp"
#include "mssql_locks/core/resource.hpp"

namespace mssql_locks {

// A table has locking enabled if it has a trigger that calls the guard function. So PostgreSQL itself makes enabling
// transactional, copies it to partitions and dumps it. The trigger's arguments are the options.
inline constexpr const char* kSchemaName = "sys";
inline constexpr const char* kGuardFunctionName = "mssql_locks_guard";
inline constexpr const char* kGuardTriggerName = "mssql_locks";

struct GuardTrigger {
    Oid oid;
    NameData name;
    bool always_fires;
    LockingOptions options;
};

// To be called when any function or schema has changed.
void forget_guard_function();

// InvalidOid where the extension is not installed.
Oid guard_function();

// Another of the extension's functions. InvalidOid where its version has none such.
Oid own_function(const char* name, std::initializer_list<Oid> arguments);

inline bool is_extension_installed() {
    return OidIsValid(guard_function());
}

std::optional<GuardTrigger> find_guard_trigger(Oid table);

// The table whose OBJECT lock stands above a table or partition.
Oid root_table_of(Oid table);

// These lock no table, so any of them may have been dropped. PostgreSQL's own functions would then raise an error.
Oid parent_table_of(Oid partition);
List* table_and_descendants(Oid table);
List* tables_referenced_by(Oid table);
Oid owner_of_table(Oid table);
Oid owner_of_schema(Oid schema);

// The heap or clustered index that holds a table's rows.
HobtId row_hobt_of(Oid table);

// Of a nonclustered index. It is derived from the definition and not the OID, which REINDEX CONCURRENTLY changes under
// open transactions.
HobtId hobt_of_definition(HeapTuple pg_index_row);

struct IndexHobt {
    Oid index;
    HobtId hobt;
    bool is_primary_key;
    bool is_clustered;
    Granularities allows;
    bool may_become_clustered = false; // it is being built with the same definition, as by REINDEX CONCURRENTLY
};

// A table's live B-tree indexes in order of OID, as a List of IndexHobt.
List* btree_hobts_of(Oid table);

// InvalidOid if it has none.
Oid primary_key_of(Oid table);

// InvalidOid for a heap, and for an index that has gone.
Oid index_of_hobt(HobtId hobt);

// The table or partition that a resource belongs to, if it belongs to one.
Oid table_of_resource(const ResourceId& resource);

} // namespace mssql_locks
