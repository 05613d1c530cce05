// Sleeping until a lock is granted.
#pragma once

#include "mssql_locks/backend/locks.hpp"
#include "mssql_locks/backend/session.hpp"

namespace mssql_locks {

// Comes before a request that may wait.
void prepare_to_wait(Session& self);

// Follows an answer of MustWait. Unless the result is GrantedAfterWait, and on an error, the request is abandoned.
WaitResult sleep_on_lock(Session& self, int timeout);

// This transaction's deadlock priority, and the rows that it has changed in any table.
Stake current_stake();

} // namespace mssql_locks
