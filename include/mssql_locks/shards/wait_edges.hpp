// The waits of one server, in the form in which servers tell each other of them.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/homes.hpp"

namespace mssql_locks {

// A session's wait, and one of those in its way. The numbers are all of one type, as they are sent.
struct ClusterEdge {
    int64 server = 0;
    int64 pid = 0;
    int64 started = 0; // by that server's clock; tells the wait from the session's next
    Home home;
    int64 blocker_pid = 0;
    Home blocker_home;
    // Whether the blocker stays in the way for as long as its transaction waits anywhere. One that is busy with a
    // statement of its own may be about to let go.
    int64 is_lasting = 0;
    int64 is_ours = 0; // and not a wait in PostgreSQL's lock manager, which we cannot end
    int64 may_end = 0; // by the privileges of the role that asked
    int64 priority = 0;
    int64 work = 0;
    int64 waited_ms = 0;
    // Null unless they were asked for, and the role may see the session.
    const char* wait_type = nullptr;
    const char* resource = nullptr;

    std::array<int64*, 16> numbers() {
        return {&server,
                &pid,
                &started,
                &home.server,
                &home.pid,
                &home.transaction,
                &blocker_pid,
                &blocker_home.server,
                &blocker_home.pid,
                &blocker_home.transaction,
                &is_lasting,
                &is_ours,
                &may_end,
                &priority,
                &work,
                &waited_ms};
    }

    bool is_same_wait(const ClusterEdge& other) const {
        return server == other.server && pid == other.pid && started == other.started;
    }

    bool is_same_edge(const ClusterEdge& other) const {
        return is_same_wait(other) && home == other.home && blocker_pid == other.blocker_pid &&
               blocker_home == other.blocker_home && is_lasting == other.is_lasting;
    }
};

ContextArray<ClusterEdge> read_local_edges(bool with_details);

// Makes the session a deadlock's victim, if it is still in that very wait. Checks no privilege.
bool end_wait(int pid, TimestampTz started, int cycle_length, std::string_view account);

} // namespace mssql_locks
