// What EXPLAIN says of a locking scan.
#pragma once

#include "mssql_locks/scans/scan_plan.hpp"

namespace mssql_locks {

// `rows` is null unless the scan has been made ready to run.
void explain_locking_scan(CustomScanState* node, const Access& access, const RowLocker* rows, List* ancestors,
                          ExplainState* output);

} // namespace mssql_locks
