// Which comments of a PL/pgSQL body reach the SQL parser.
#pragma once

namespace mssql_locks {

// Whether the body has a hint that would not, or that cannot be read.
bool has_faulty_plpgsql_hint(const char* body);

// Raises an error at the first such hint.
void check_plpgsql_hints(const char* body);

} // namespace mssql_locks
