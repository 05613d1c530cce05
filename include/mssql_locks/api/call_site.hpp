// One place in a statement that takes locks by hand counts as one table reference, so its locks can escalate.
#pragma once

#include "mssql_locks/backend/locks.hpp"

namespace mssql_locks {

// Uses the function's fn_extra.
ReferenceId reference_of_call_site(FunctionCallInfo call);

} // namespace mssql_locks
