// Which index or column a name in a hint stands for.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/hints/parser/path_hints.hpp"

namespace mssql_locks {

// Letter case does not count, as in SQL Server.
bool is_name_of(const HintedName& name, const char* object);

// A partition's index also goes by the names of those above it. InvalidOid if the table, which is locked, has none.
Oid find_named_index(Oid table, const HintedName& name);

} // namespace mssql_locks
