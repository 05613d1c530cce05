// The queries by which PostgreSQL enforces foreign keys, and how they hold between enabled tables with no tuple lock.
//
// A child's row is written, indexed and locked before its check reads the parent. A parent's row is locked before its
// delete, or the change of its key, looks for children. Both keep their X until they end. So:
//
//  - If the parent was locked first, the check waits for it and finds it gone.
//  - Otherwise the search for children begins after the child was written, meets it and waits for it.
//
// For the second, that search reads current rows at every level, and follows a child wherever an update takes it. An
// update that keeps the reference is not checked again, so a scan could otherwise lose a row that moves behind it.
#pragma once

#include "mssql_locks/scans/access.hpp"

namespace mssql_locks {

// Executor flags, far above PostgreSQL's own. The scans find them in the executor's state.
inline constexpr int kSearchesChildren = 1 << 28;
inline constexpr int kSkipsTupleLock = 1 << 29;

// 0 for any other query. It is decided for each run, so no cached plan depends on which tables are enabled.
int integrity_flags(const QueryDesc* query, int executor_flags);

// As access_for(), for a scan of whatever query the executor is running.
Access access_within(const EState& executor, TableUse use);

// After the executor has started with kSkipsTupleLock.
void skip_tuple_lock(const QueryDesc* query);

} // namespace mssql_locks
