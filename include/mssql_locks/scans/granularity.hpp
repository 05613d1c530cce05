// What ALLOW_ROW_LOCKS and ALLOW_PAGE_LOCKS make of a table reference's locks.
#pragma once

#include "mssql_locks/scans/scan_plan.hpp"

namespace mssql_locks {

// Raises an error if a hint asks for what the index does not allow.
void check_granularity_hints(HintSet hints, const IndexDefinition& index);

// Pages stand for rows as under PAGLOCK, so gaps keep their ranges. Where neither is allowed, the table does.
void fit_granularity(Access& access, const ScanState& scan, const ScanPlan& plan, const TableInfo& table);

} // namespace mssql_locks
