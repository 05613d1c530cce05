// DETACH PARTITION CONCURRENTLY hides its partition from new statements before it waits for anybody.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// Raises an error if hints ask a READ COMMITTED transaction to keep what it reads, and a partition that it has used is
// being hidden from it. A transaction with one snapshot goes on seeing the partition.
void check_no_partition_is_lost(const PlannerInfo* root, const RelOptInfo* relation);

} // namespace mssql_locks
