// Who may lock what, and who may see what is locked.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/core/resource.hpp"

namespace mssql_locks {

// Modes that can keep out a reader or an updater need a write privilege.
constexpr bool needs_write_privilege(Mode mode) {
    return strength_of(mode) > Strength::Shared;
}

// Raises an error unless the current role may take the mode on the resource.
void check_lock_privilege(const ResourceId& resource, Mode mode);
void check_table_lock_privilege(Oid table, Mode mode, Oid role);

// False where row security or column privileges hide keys of a heap or index. A key's hash can be inverted.
bool may_see_keys(HobtId hobt);

// Whether the current role may read the column in every row, of the table itself or through its root.
bool may_read_column(Oid table, const char* name);

// Whether the current role may see how much a table is locked: with any right to it, or as a monitor.
bool may_see_usage_of(Oid table);

// Whether the current role may see the locks and queries of sessions that logged in as `role`.
bool may_see_sessions_of(Oid role);

} // namespace mssql_locks
