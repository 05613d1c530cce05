// The order of an ICU collation.
#pragma once

#include "mssql_locks/planner/collation_order.hpp"

namespace mssql_locks {

// Null if it cannot be known.
const CollationOrder* make_icu_order(pg_locale_t locale);

} // namespace mssql_locks
