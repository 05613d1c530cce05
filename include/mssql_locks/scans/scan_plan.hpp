// The locking scan as a plan node. It says how to find rows; which locks to take is decided each time it runs.
#pragma once

#include "mssql_locks/scans/access.hpp"

extern "C" {
#include "nodes/extensible.h"
}

namespace mssql_locks {

enum class Route : std::uint8_t { WholeTable, Index, RowIds, Sample };

struct ScanPlan {
    TableUse use;
    Route route = Route::WholeTable;
    Oid index = InvalidOid;
    bool backward = false;
    List* seek_clauses = NIL; // an index scan's indexqual, or a TID scan's tidquals
    List* row_clauses = NIL;  // the same, as tests of a row
};

ScanPlan scan_plan_of(const CustomScan* node);

} // namespace mssql_locks
