// Lets LIKE 'abc%' seek where PostgreSQL does not: under a linguistic collation, and with a pattern that is a
// parameter.
#pragma once

#include "mssql_locks/planner/comparison.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// What sys.mssql_locks_like_bound() is asked for.
enum class LikeBound : std::uint8_t {
    Low,          // NULL if there is no high bound
    High,         // NULL if there is none
    LowOfOpenEnd, // NULL if there is a high bound
};

bool is_like(Oid operation);

// Conditions for each of the relation's B-trees on the column.
List* ranges_implied_by_like(const RelOptInfo* relation, const Comparison& like);

// To be called with each derived clause.
void estimate_like_range(RestrictInfo* clause);

} // namespace mssql_locks
