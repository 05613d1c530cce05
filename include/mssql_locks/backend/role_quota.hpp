// mssql_locks.max_locks_per_role. Counting each lock in shared memory would slow every request, so a session claims
// a part of its role's quota in advance, and gives back what it has not used when its statement ends.
#pragma once

#include "mssql_locks/backend/session.hpp"

namespace mssql_locks {

extern const SharedRegion kRoleQuotaRegion;

// Follows an answer of OverQuota. False if the session or its role has nothing left.
bool claim_more_locks(Session& self);

// Brings the claim down to what the session holds. Cannot fail.
void settle_claim(Session& self);

} // namespace mssql_locks
