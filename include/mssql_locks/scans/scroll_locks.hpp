// A scroll lock is on the row that the scan read last. That is the row last fetched only if no plan node reads ahead.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// For the query of a SCROLL_LOCKS cursor, turns the planner away from nodes that read ahead, and returns the level of
// settings to end after planning. Otherwise returns 0.
int prepare_for_scroll_locks(Query* query, int cursor_options);

// Raises an error if a scan that takes scroll locks lies below such a node all the same.
void check_scroll_locks(PlanState* top);

} // namespace mssql_locks
