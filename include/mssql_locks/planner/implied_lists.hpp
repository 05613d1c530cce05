// "k = 1 OR k = 2" is "k IN (1, 2)", which an index scan can seek in order.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// That one condition, or NIL if the alternatives are anything else.
List* list_implied_by(const BoolExpr* alternatives);

} // namespace mssql_locks
