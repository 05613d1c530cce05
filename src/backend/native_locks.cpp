#include "mssql_locks/backend/native_locks.hpp"

#include "mssql_locks/backend/locks.hpp"
#include "mssql_locks/backend/native_timeout.hpp"

namespace mssql_locks {

void lock_natively(Oid relation, int timeout, LOCKMODE mode) {
    if (ConditionalLockRelationOid(relation, mode))
        return;
    // To PostgreSQL, 0 means no limit.
    const int limit = resolve_timeout(timeout);
    const int saved = std::exchange(LockTimeout, limit == kWaitForever ? 0 : std::max(limit, 1));
    suspend_native_timeout(true);
    PG_TRY();
    { LockRelationOid(relation, mode); }
    PG_FINALLY();
    {
        LockTimeout = saved;
        suspend_native_timeout(false);
    }
    PG_END_TRY();
}

} // namespace mssql_locks
