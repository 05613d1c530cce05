// Who a session is and what it is doing, as of now. pg_stat_activity would answer as of the transaction's first look.
#pragma once

#include "mssql_locks/monitor/activity.hpp"

namespace mssql_locks {

// Texts are in this database's encoding, and never null. A time that is not known is 0.
struct SessionInfo {
    int pid = 0;
    Oid role = InvalidOid;
    Oid database = InvalidOid;
    bool is_client = false;
    bool is_running = false;
    bool is_in_block = false;
    int64 transaction = 0;
    TimestampTz connected = 0;
    TimestampTz transaction_started = 0;
    TimestampTz query_started = 0;
    TimestampTz idle_since = 0;
    TimestampTz last_completed = 0;
    const char* login = "";
    const char* database_name = "";
    const char* application = "";
    const char* host = "";
    const char* query = ""; // the last one, if the session is idle
    Activity activity{};    // all zero, and so of an unknown isolation level, if the session has not published any
};

// Empty for an unused place and for a parallel worker. Checks no privilege. The role is always that of the session that
// sent the query, even if the place changes hands meanwhile.
std::optional<SessionInfo> read_session(SessionId session);

bool may_see_session(int pid, Oid role);

} // namespace mssql_locks
