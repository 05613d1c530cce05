// Which part of a query string belongs to one of its statements.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// What a statement's stmt_location and stmt_len name, with the comments since the semicolon before it and, if it is the
// last, those after its own.
std::string_view statement_in(const char* source, int location, int length);

} // namespace mssql_locks
