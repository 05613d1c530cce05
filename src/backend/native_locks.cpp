#include "mssql_locks/backend/native_locks.hpp"

#include "mssql_locks/backend/locks.hpp"
#include "mssql_locks/backend/native_timeout.hpp"

namespace mssql_locks {

namespace {

template <class Wait>
void wait_within(int timeout, Wait wait) {
    // To PostgreSQL, 0 means no limit.
    const int limit = resolve_timeout(timeout);
    const int saved = std::exchange(LockTimeout, limit == kWaitForever ? 0 : std::max(limit, 1));
    suspend_native_timeout(true);
    PG_TRY();
    { wait(); }
    PG_FINALLY();
    {
        LockTimeout = saved;
        suspend_native_timeout(false);
    }
    PG_END_TRY();
}

} // namespace

void lock_natively(Oid relation, int timeout, LOCKMODE mode) {
    if (!ConditionalLockRelationOid(relation, mode))
        wait_within(timeout, [&] { LockRelationOid(relation, mode); });
}

void wait_natively(TransactionId transaction, Relation table, ItemPointerData row_id, int timeout) {
    wait_within(timeout, [&] { XactLockTableWait(transaction, table, &row_id, XLTW_Lock); });
}

} // namespace mssql_locks
