// The commands that take no plan: COPY, DISCARD and changes to tables' definitions.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "tcop/utility.h"
}

namespace mssql_locks {

void install_utility_hooks();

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

    // Hands the command on to PostgreSQL.
    void run() const;
};

void run_copy(UtilityCall call);
void run_alter_table(const UtilityCall& call);
void run_truncate(const UtilityCall& call);
void run_create_trigger(const UtilityCall& call);
void run_create_table(const UtilityCall& call, const RangeVar* name);

// Makes changes to an enabled table's definition take Sch-M.
void install_schema_change_hook();

} // namespace mssql_locks
