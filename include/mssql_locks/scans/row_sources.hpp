// The ways in which a locking scan comes by its rows.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/scans/scan_plan.hpp"

namespace mssql_locks {

// Lives, with what it allocates, in the executor's memory.
class RowSource {
public:
    // Evaluates the scan's parameters, and goes to the beginning.
    virtual void start() = 0;

    // Leaves the next row in the RowLocker's slot, for the caller to accept or reject.
    virtual bool next() = 0;

    // Those of the plan's row_clauses that the caller must test, unless the row is known to pass them.
    virtual List* unenforced() const { return NIL; }
    virtual bool is_exact() const { return false; }

    // The executor is ending.
    virtual void close() {}

protected:
    ~RowSource() = default;
};

// What a source is made for.
struct SourceSetting {
    CustomScanState* node;
    const ScanPlan& plan;
    RowLocker& rows;

    PlanState* state() const { return &node->ss.ps; }
    PlanState* child() const { return static_cast<PlanState*>(linitial(node->custom_ps)); }
};

// `columns` are all that the scan needs of a row, unless it needs the row itself.
RowSource* open_index_source(const SourceSetting& setting, const std::optional<Bitmapset*>& columns);
RowSource* open_bitmap_source(const SourceSetting& setting);
RowSource* open_offered_source(const SourceSetting& setting);
RowSource* open_row_id_source(const SourceSetting& setting);
RowSource* open_row_id_range_source(const SourceSetting& setting);
RowSource* open_sample_source(const SourceSetting& setting);

// Whether the ranges of B-trees can guard all that a bitmap's plan would offer.
bool can_guard_gaps(const Plan* bitmap, const TableInfo& table);

} // namespace mssql_locks
