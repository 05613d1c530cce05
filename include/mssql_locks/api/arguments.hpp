// Reading the arguments of SQL functions. A bad argument raises SQLSTATE 22023.
#pragma once

#include "mssql_locks/backend/sql_function.hpp"
#include "mssql_locks/core/resource.hpp"

namespace mssql_locks {

// These refuse NULL. `name` is the argument's, for the message.
Datum required_argument(FunctionCallInfo call, int position, const char* name);
std::string_view text_argument(FunctionCallInfo call, int position, const char* name);
Mode mode_argument(FunctionCallInfo call, int position);
Owner owner_argument(FunctionCallInfo call, int position);

// A regclass that names an existing relation. Takes no lock.
Oid relation_argument(FunctionCallInfo call, int position);

void require_legal_mode(ResourceType type, Mode mode);
[[noreturn]] void raise_missing_relation(Oid relation);

// For code that serves several overloads. It uses fn_extra.
Oid declared_type(FunctionCallInfo call, int position);

} // namespace mssql_locks
