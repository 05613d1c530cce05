// Hints in the bodies of functions, where they could be lost before any parser hook sees them.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

void install_function_hint_hooks();

// For DO and CREATE FUNCTION: raises an error if PL/pgSQL would drop a hint of the body. Ignores other statements.
void check_hints_of_body(Node* statement);

} // namespace mssql_locks
