// The routines in which each waiting session stands, for the frames of a report. Only a session itself can tell, so it
// does so before it joins a queue.
#pragma once

#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

struct Frame {
    const char* name = "";    // empty if there is no such frame
    Oid routine = InvalidOid; // known for PL/pgSQL
    int line = 0;             // in an SQL function, the statement's number
    const char* statement = "";
};

// The innermost first.
using CallStack = std::array<Frame, 6>;

extern const SharedRegion kCallStacksRegion;

void publish_call_stack();

// As of the session's latest wait in one of our queues. Checks no privilege.
CallStack call_stack_of(SessionId session);

} // namespace mssql_locks
