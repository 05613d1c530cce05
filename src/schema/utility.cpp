#include "mssql_locks/schema/utility.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/session.hpp"
#include "mssql_locks/monitor/activity.hpp"

namespace mssql_locks {

namespace {

ProcessUtility_hook_type next_utility_hook = nullptr;

// Null unless the command creates a table.
const RangeVar* table_created_by(Node* command) {
    if (IsA(command, ExplainStmt))
        command = castNode(Query, castNode(ExplainStmt, command)->query)->utilityStmt;
    if (command != nullptr && IsA(command, CreateStmt))
        return castNode(CreateStmt, command)->relation;
    if (command != nullptr && IsA(command, CreateTableAsStmt))
        return castNode(CreateTableAsStmt, command)->into->rel;
    return nullptr;
}

void process_utility(PlannedStmt* statement, const char* source, bool is_read_only, ProcessUtilityContext context,
                     ParamListInfo parameters, QueryEnvironment* environment, DestReceiver* receiver,
                     QueryCompletion* completion) {
    const UtilityCall call{statement, source, is_read_only, context, parameters, environment, receiver, completion};
    Node* command = statement->utilityStmt;
    // The catalogs are read only for commands that a failed transaction does not allow.
    if (IsA(command, CopyStmt) && is_extension_installed())
        run_copy(call);
    else if (IsA(command, AlterTableStmt) && is_extension_installed())
        run_alter_table(call);
    else if (IsA(command, TruncateStmt) && is_extension_installed())
        run_truncate(call);
    else if (IsA(command, CreateTrigStmt) && is_extension_installed())
        run_create_trigger(call);
    else if (const RangeVar* name = table_created_by(command); name != nullptr && is_extension_installed())
        run_create_table(call, name);
    else if (IsA(command, DiscardStmt) && castNode(DiscardStmt, command)->target == DISCARD_ALL) {
        call.run();
        discard_session_locks();
    } else
        call.run();
    note_utility_command(command);
}

} // namespace

void UtilityCall::run() const {
    (next_utility_hook != nullptr ? next_utility_hook : standard_ProcessUtility)(
        statement, source, is_read_only, context, parameters, environment, receiver, completion);
}

void install_utility_hooks() {
    next_utility_hook = std::exchange(ProcessUtility_hook, process_utility);
    install_schema_change_hook();
}

} // namespace mssql_locks
