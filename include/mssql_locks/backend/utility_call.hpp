// A command that takes no plan, on its way to PostgreSQL.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "tcop/utility.h"
}

namespace mssql_locks {

// The arguments of ProcessUtility().
struct UtilityCall {
    PlannedStmt* statement;
    const char* source;
    bool is_read_only;
    ProcessUtilityContext context;
    ParamListInfo parameters;
    QueryEnvironment* environment;
    DestReceiver* receiver;
    QueryCompletion* completion;
    ProcessUtility_hook_type next;

    // Hands the command on to PostgreSQL.
    void run() const { next(statement, source, is_read_only, context, parameters, environment, receiver, completion); }
};

} // namespace mssql_locks
