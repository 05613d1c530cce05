// The place in a statement from which a function is called.
#pragma once

#include "mssql_locks/backend/locks.hpp"

namespace mssql_locks {

// One place that takes locks by hand counts as one table reference, so its locks can escalate. Uses fn_extra.
ReferenceId reference_of_call_site(FunctionCallInfo call);

// Whether the transaction ends with the statement that names the function.
bool is_bare_statement(FunctionCallInfo call);

} // namespace mssql_locks
