// A locking scan while it runs.
#pragma once

#include "mssql_locks/scans/row_replay.hpp"
#include "mssql_locks/scans/row_sources.hpp"

namespace mssql_locks {

enum class Progress : std::uint8_t { NotStarted, Reading, Ended };

struct LockingScan {
    CustomScanState node;
    Access access;
    RowLocker* rows; // null under a plain EXPLAIN
    RowSource* source;
    ExprState* unenforced;
    ExprState* recheck;
    ReferenceId reference;
    bool locks_partition; // when it first starts
    bool deforms_rows;    // since its projection does not
    Progress progress;
    ScrollHistory* history; // for a scrollable cursor
    StorageOrder* stored;   // if the plan asks for that order
};

template <class State>
LockingScan& scan_of(State* node) {
    return *reinterpret_cast<LockingScan*>(node);
}

// Tests the row that the source has found.
inline bool passes_filter(LockingScan& scan) {
    PlanState& node = scan.node.ss.ps;
    if (scan.unenforced != nullptr && !scan.source->is_exact() && !ExecQual(scan.unenforced, node.ps_ExprContext)) {
        InstrCountFiltered2(&node, 1);
        return false;
    }
    if (ExecQual(node.qual, node.ps_ExprContext))
        return true;
    InstrCountFiltered1(&node, 1);
    return false;
}

// Decides on its locks and its source of rows, and takes the lock on the table.
void begin_scan(CustomScanState* node, EState* executor, int flags);

// A partition that escalates by itself is locked only if it is read.
void lock_partition(LockingScan& scan);

} // namespace mssql_locks
