#include "mssql_locks/api/call_site.hpp"

extern "C" {
#include "tcop/pquery.h"
}

namespace mssql_locks {

namespace {

struct CallSite {
    MemoryContextCallback on_reset;
    ReferenceId reference;
    TimestampTz statement;
};

} // namespace

ReferenceId reference_of_call_site(FunctionCallInfo call) {
    auto* site = static_cast<CallSite*>(call->flinfo->fn_extra);
    if (site == nullptr) {
        site = new (MemoryContextAlloc(call->flinfo->fn_mcxt, sizeof(CallSite))) CallSite{};
        site->on_reset.func = [](void* self) { close_reference(static_cast<CallSite*>(self)->reference); };
        site->on_reset.arg = site;
        MemoryContextRegisterResetCallback(call->flinfo->fn_mcxt, &site->on_reset);
        call->flinfo->fn_extra = site;
    }
    // PL/pgSQL keeps a simple expression's state from one statement to the next.
    if (site->statement != GetCurrentStatementStartTimestamp() || !is_open(site->reference)) {
        close_reference(site->reference);
        site->reference = open_reference();
        site->statement = GetCurrentStatementStartTimestamp();
    }
    return site->reference;
}

// Procedural languages and SQL functions say where they are through an error context. A SQL function that the planner
// has inlined does not, but then the statement does not name the function that it has ended up calling.
bool is_bare_statement(FunctionCallInfo call) {
    if (IsTransactionBlock() || ActivePortal == nullptr)
        return false;
    for (const ErrorContextCallback* context = error_context_stack; context != nullptr; context = context->previous) {
        if (context->callback != ParamsErrorCallback)
            return false;
    }
    return strcasestr(ActivePortal->sourceText, get_func_name(call->flinfo->fn_oid)) != nullptr;
}

} // namespace mssql_locks
