// All that is known about a deadlock, gathered by its victim, and how much of it a role may see.
#pragma once

#include "mssql_locks/monitor/call_stacks.hpp"
#include "mssql_locks/monitor/session_info.hpp"
#include "mssql_locks/monitor/wait_cycles.hpp"

namespace mssql_locks {

// Those of a resource's subject(). Each is empty if there is none, or if it lies in another database's catalogs.
struct ResourceNames {
    const char* description = "";
    const char* schema = "";
    const char* table = "";
    const char* index = "";
};

ResourceNames name_resource(const ObservedResource& resource, bool show_key);

// A session of the cycle, and its wait for the next.
struct DeadlockParty {
    SessionInfo session;
    CallStack frames;
    std::optional<std::uint64_t> work; // rows changed; not known of one that waits in PostgreSQL's lock manager
    int64 waited_ms = 0;
    ObservedResource resource;
    ResourceNames names;
    std::size_t resource_number = 0; // the first party that waits for the same resource
    ObservedMode requested;
    bool converting = false;
    Blocker blocker;
    bool shows_session = true;
    bool shows_resource = true;
    bool shows_key = true;

    template <class Visit>
    void for_each_text(Visit visit) {
        for (const char** text :
             {&session.login, &session.database_name, &session.application, &session.host, &session.query,
              &resource.label, &resource.native_name, &names.description, &names.schema, &names.table, &names.index})
            visit(*text);
        for (Frame& frame : frames) {
            visit(frame.name);
            visit(frame.statement);
        }
    }
};

struct Deadlock {
    TimestampTz occurred_at = 0;
    int encoding = PG_SQL_ASCII;         // of every text
    std::uint32_t length = 0;            // of the cycle, of which only the start is recorded if it is very long
    ContextArray<DeadlockParty> parties; // the victim first
    const char* account = "";            // of a cycle through other servers; not kept in the history
};

// A long wait is kept in the same form: the waiter, and then its first blocker, of whose own wait only the mode and the
// time are known.
using Block = Deadlock;

// Of this session's own wait, which has a blocker.
Block capture_block(const ObservedWait& wait);

// The result is also last_deadlock(), and lasts until this session's next.
const Deadlock& capture_deadlock(const Cycle& cycle);
const Deadlock& capture_deadlock(const ContextArray<WaitLink>& cycle);
const Deadlock& last_deadlock();

// A copy without what the current role may not see: other roles' queries and logins, the names of the resources that
// are only between those, and hidden keys.
Deadlock redact(const Deadlock& whole);

} // namespace mssql_locks
