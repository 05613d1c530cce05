// The stretch of a collation's order that holds every string which begins with a prefix.
#pragma once

#include "mssql_locks/planner/collation_order.hpp"

namespace mssql_locks {

struct PrefixRange {
    std::string_view low;                 // inclusive, so empty if there is no bound
    std::optional<std::string_view> high; // exclusive
};

// What every match of a LIKE pattern begins with. A char(n) is compared without its trailing blanks.
std::string_view fixed_prefix_of(std::string_view pattern, bool is_padded);

// Leaves out any bound that cannot be shown to lose no string.
PrefixRange range_of_prefix(std::string_view prefix, Oid collation);

} // namespace mssql_locks
