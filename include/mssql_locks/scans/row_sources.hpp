// The ways in which a locking scan comes by its rows.
#pragma once

#include "mssql_locks/scans/scan_plan.hpp"

namespace mssql_locks {

// Lives, with what it allocates, in the executor's memory.
class RowSource {
public:
    // Evaluates the scan's parameters, and goes to the beginning.
    virtual void start() = 0;

    // Leaves the next row in the RowLocker's slot, for the caller to accept or reject.
    virtual bool next() = 0;

    // The executor is ending.
    virtual void close() {}

protected:
    ~RowSource() = default;
};

struct OpenedSource {
    RowSource* source;
    List* unenforced; // those of the plan's row_clauses that the caller must still test
};

OpenedSource open_row_source(CustomScanState* node, const ScanPlan& plan, RowLocker& rows);

} // namespace mssql_locks
