// Bound sessions: transactions whose lock spaces count as one until either ends.
#pragma once

#include "mssql_locks/backend/session.hpp"

namespace mssql_locks {

extern const SharedRegion kBindTokenRegion;

using BindToken = std::array<char, 32>;

// That of the bond which the transaction is in, or else one by which others can join it.
BindToken own_bind_token();

// Leaves any other bond first. False, and nothing changes, unless the token is of an open transaction in this database.
bool bind_to(std::string_view token);

// A copy for others to see, in which the token that was last given to bind_to() is blanked.
const char* without_bind_token(std::string_view statement);

// Also retires the transaction's token. Cannot fail.
void leave_bond();

inline bool is_bound() {
    return attached_session != nullptr && attached_session->locker.table().space_state().bond.load() != kNoSpace;
}

// Whether a session is bound to another.
bool is_bound(SessionId session);

// Raises an error if the transaction or subtransaction is still open in a session that is bound to ours. No lock of
// ours has kept us from its row, and a wait for it could be without end, since one client may be driving both.
void refuse_row_of_partner(TransactionId other, Relation table);

} // namespace mssql_locks
