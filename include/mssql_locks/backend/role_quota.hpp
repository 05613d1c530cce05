// mssql_locks.max_locks_per_role. Counting each lock in shared memory would slow every request, so a session claims
// a part of its role's quota in advance, and gives back what it has not used when its statement ends.
#pragma once

#include "mssql_locks/backend/session.hpp"

namespace mssql_locks {

extern const SharedRegion kRoleQuotaRegion;

// Follows an answer of OverQuota. False if the session or its role has nothing left.
bool claim_more_locks(Session& self);

// What a parallel worker leaves goes on counting for the role until somebody takes it over, or it is freed.
void claim_for_heir(Session& self, std::uint32_t locks);
void drop_claim_for_heir(Session& self);

// What a prepared transaction holds counts too. `place` is the number of its stand-in, from 0.
void claim_for_prepared(std::size_t place, Oid role, std::size_t locks);

// Brings the claim down to what the session holds. Cannot fail.
void settle_claim(Session& self);

} // namespace mssql_locks
