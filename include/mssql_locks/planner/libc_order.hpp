// The order of a collation of the C library.
#pragma once

#include "mssql_locks/planner/collation_order.hpp"

namespace mssql_locks {

const CollationOrder* make_byte_order();

// A null locale is the database's. Returns null unless the library is glibc, since no other shows its contractions.
const CollationOrder* make_libc_order(pg_locale_t locale);

} // namespace mssql_locks
