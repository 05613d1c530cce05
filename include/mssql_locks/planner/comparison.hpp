// "column operator value", or "column operator ANY (value)".
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

struct Comparison {
    Oid operation;
    Oid collation;
    Expr* column;
    Expr* value;
    bool is_list;
};

// Folds the value if it is constant.
Expr* make_condition(const Comparison& comparison);

} // namespace mssql_locks
