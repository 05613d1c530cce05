// The locking scan as a plan node. It says how to find rows; which locks to take is decided each time it runs.
#pragma once

#include "mssql_locks/scans/access.hpp"

extern "C" {
#include "nodes/extensible.h"
}

namespace mssql_locks {

enum class Route : std::uint8_t {
    WholeTable,
    Index,   // a B-tree
    Offered, // any other index, row by row
    Bitmap,  // made by the child plan
    RowIds,
    RowIdRange,
    Sample, // drawn by the child plan
};

struct ScanPlan {
    TableUse use;
    Route route = Route::WholeTable;
    Oid index = InvalidOid;
    bool backward = false;
    List* seek_clauses = NIL;  // an index scan's indexqual, or a TID scan's tidquals
    List* row_clauses = NIL;   // the same, as tests of a row
    List* order_clauses = NIL; // an index scan's indexorderby
    List* distances = NIL;     // the same, as values of a row
    List* distance_operators = NIL;
};

ScanPlan scan_plan_of(const CustomScan* node);
void store_scan_plan(const ScanPlan& plan, CustomScan* node);

// For a path, which has only this much of a plan.
List* list_of_use(const TableUse& use);
TableUse use_of_list(const List* list);

} // namespace mssql_locks
