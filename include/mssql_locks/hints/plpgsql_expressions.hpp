// The pieces of SQL in a compiled PL/pgSQL function, for which PostgreSQL has no walker.
#pragma once

#include "mssql_locks/backend/fence.hpp"

extern "C" {
#include "plpgsql.h"
}

namespace mssql_locks {

// In the order of the text.
ContextArray<const PLpgSQL_expr*> expressions_of(const PLpgSQL_function& function);

} // namespace mssql_locks
