// Parallel query. A worker is a guest in its leader's lock space, and leaves it the locks that the transaction keeps.
#pragma once

#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

// What workers need to know of their leader's transaction, and PostgreSQL does not tell them.
struct Briefing {
    bool has_heir; // the leader will take over what they leave, or free it
    bool is_read_only;
    bool wrote_past_snapshot;
    std::uint64_t rows_changed;
};

extern const SharedRegion kBriefingRegion;

// In the leader, around the run of a plan that may launch workers. Within another such plan they do nothing.
void brief_workers(bool wrote_past_snapshot);
void inherit_from_workers();

// Null outside a worker, and in one that no plan has launched, as for an index build. Its locks end with it.
const Briefing* leaders_briefing();

// In a worker, before it commits.
void bequeath_to_leader();

// In the leader, when a transaction or subtransaction has ended. Cannot fail.
void forget_workers();

// The lock space that this process is in, and the pid under which the views show it.
SpaceId own_space();
int own_session_pid();

// For the functions that take or release a lock by hand, which a function marked PARALLEL SAFE could still call.
void refuse_in_worker();

} // namespace mssql_locks
