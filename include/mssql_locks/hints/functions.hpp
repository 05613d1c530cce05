// Hints in the bodies of functions, where they could be lost before any parser hook sees them.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Whether check_hints_of_call() must run before each call. Such a function is not inlined.
bool needs_hint_check(Oid function);
void check_hints_of_call(Oid function);

// For DO and CREATE FUNCTION: raises an error if PL/pgSQL would drop a hint of the body. Ignores other statements.
void check_hints_of_body(Node* statement);

} // namespace mssql_locks
