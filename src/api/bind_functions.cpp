// sp_getbindtoken and sp_bindsession.
#include "mssql_locks/api/call_site.hpp"
#include "mssql_locks/backend/bound_sessions.hpp"
#include "mssql_locks/backend/privileges.hpp"
#include "mssql_locks/backend/sql_function.hpp"
#include "mssql_locks/backend/workers.hpp"

extern "C" {
#include "tcop/tcopprot.h"
}

namespace mssql_locks {

namespace {

void require_open_transaction(FunctionCallInfo call) {
    if (is_bare_statement(call))
        ereport(ERROR, errcode(ERRCODE_NO_ACTIVE_SQL_TRANSACTION),
                errmsg("%s can only be used in a transaction block", get_func_name(call->flinfo->fn_oid)),
                errdetail("A bond ends with its transaction (SQL Server error 3921)."));
}

// Other sessions can read our last statement for as long as we are idle.
void hide_token_from_views() {
    if (debug_query_string == nullptr)
        return;
    if (const char* shown = without_bind_token(debug_query_string); strcmp(shown, debug_query_string) != 0)
        pgstat_report_activity(STATE_RUNNING, shown);
}

} // namespace

SQL_FUNCTION(sp_getbindtoken) {
    refuse_in_worker();
    require_preload();
    require_open_transaction(fcinfo);
    const BindToken token = own_bind_token();
    return text_datum({token.data(), token.size()});
}

SQL_FUNCTION(sp_bindsession) {
    refuse_in_worker();
    require_preload();
    // T-SQL takes an empty string for NULL.
    const std::string_view token = PG_ARGISNULL(0) ? "" : view_of(PG_GETARG_DATUM(0));
    if (token.empty()) {
        leave_bond();
        PG_RETURN_INT32(0);
    }
    const bool is_valid = bind_to(token);
    hide_token_from_views();
    if (!is_valid)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("invalid bind token"),
                errdetail("It names no open transaction in this database (SQL Server error 3909)."));
    // After the token's check, whose error says more. The abort ends the bond.
    require_open_transaction(fcinfo);
    PG_RETURN_INT32(0);
}

SQL_FUNCTION(is_bound) {
    require_preload();
    const SessionId session = session_of(BackendPidGetProc(PG_GETARG_INT32(0)));
    PG_RETURN_BOOL(session != kNoSession && may_see_sessions_of(proc_of(session)->roleId) && is_bound(session));
}

} // namespace mssql_locks
