// To compare an integer key with a numeric, or a char(n) key with text, PostgreSQL converts the key, and then no index
// serves. SQL Server seeks all the same. Here the value is converted instead.
#pragma once

#include "mssql_locks/planner/comparison.hpp"

namespace mssql_locks {

// Whether the expression is one of those conversions.
bool is_cast_key(const Expr* operand);

// Conditions on the key itself, of which none can fail for any value.
List* key_conditions_implied_by(const Comparison& comparison);

} // namespace mssql_locks
