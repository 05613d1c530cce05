// What a locking scan settles as the executor starts.
#include "mssql_locks/keys/covered_columns.hpp"
#include "mssql_locks/scans/granularity.hpp"
#include "mssql_locks/scans/integrity_queries.hpp"
#include "mssql_locks/scans/scan_state.hpp"
#include "mssql_locks/scans/snapshots.hpp"
#include "mssql_locks/scans/table_source.hpp"

extern "C" {
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
}

namespace mssql_locks {

namespace {

// Pinned even if it is kept. A rollback to a savepoint then leaves it to an older cursor, with any conversion that the
// cursor has come to rely on.
void lock_above_rows(const LockingScan& scan, const LockPath& path, Mode mode) {
    scan.rows->take({path, mode, Lifetime::Pinned, scan.reference});
    if (scan.access.keeps_table_lock)
        take_lock({path, mode, Lifetime::Kept, scan.reference});
}

void lock_table(LockingScan& scan) {
    const TableInfo& table = scan.rows->keys().table();
    const Access& access = scan.access;
    scan.locks_partition =
        table.has_partition_lock() && access.rows.visibility == Visibility::Current && !access.is_hinted_whole;
    lock_above_rows(scan, table.table_path(),
                    scan.locks_partition ? table_intent_for(access.table_mode) : access.table_mode);
}

bool has_join(const PlannedStmt& statement) {
    return statement.commandType == CMD_MERGE || statement.rowMarks != NIL;
}

// As in SQL Server, only where one scan alone finds the rows. A cascade must wait for children that are not committed.
bool may_qualify_first(const Access& access, const PlannedStmt& statement) {
    return access.level == Level::ReadCommittedSnapshot && !has_join(statement) && statement.subplans == NIL &&
           !access.rows.follows_moved_rows;
}

// A row that a sort or a join stores on its way to the writer is then unlocked, and may change. PostgreSQL tests such a
// row again, but only at its own READ COMMITTED.
void optimize_search(Access& access, const TableUse& use, const PlannedStmt& statement) {
    ReadPolicy& rows = access.rows;
    if (!use.is_target || !is_optimized_write(use.hints) || rows.row_mode != Mode::U || rows.locks_pages ||
        IsolationUsesXactSnapshot())
        return;
    // The writer could not skip a stored row that somebody else has taken meanwhile.
    if (rows.skips_locked && (has_join(statement) || use.in_storage_order))
        return;
    rows.hold = Hold::UntilNextRow;
    rows.relies_on_writer = !rows.skips_locked;
    rows.qualifies_first = may_qualify_first(access, statement);
}

// Where no B-tree can guard what is asked for, the table does.
bool has_gaps_to_lock(const ScanPlan& plan, const CustomScan& planned, const TableInfo& table) {
    switch (plan.route) {
    case Route::WholeTable:
        return table.primary != nullptr;
    case Route::Bitmap:
        return planned.custom_plans != NIL && can_guard_gaps(static_cast<Plan*>(linitial(planned.custom_plans)), table);
    case Route::Index:
    case Route::RowIds:
        return true;
    default:
        return false;
    }
}

// All that a plain read through a B-tree needs of its rows. Nothing for any other scan.
std::optional<Bitmapset*> columns_read(const ScanPlan& plan, const CustomScan& planned, const ReadPolicy& policy) {
    if (plan.route != Route::Index || plan.use.row_mark != LCS_NONE || policy.follows_cursor || policy.locks_pages ||
        (policy.row_mode != Mode::S && policy.row_mode != Mode::Null))
        return std::nullopt;
    Bitmapset* columns = nullptr;
    for (List* expressions : {planned.scan.plan.targetlist, planned.scan.plan.qual, plan.row_clauses})
        pull_varattnos(reinterpret_cast<Node*>(expressions), planned.scan.scanrelid, &columns);
    return columns;
}

// A bitmap's plan reads no row. With a snapshot, it would bring PostgreSQL's own checks of SERIALIZABLE into play.
void begin_child(CustomScanState* node, Route route, int flags) {
    EState* executor = node->ss.ps.state;
    Snapshot snapshot = executor->es_snapshot;
    if (route == Route::Bitmap && IsolationIsSerializable())
        executor->es_snapshot = SnapshotAny;
    node->custom_ps =
        list_make1(ExecInitNode(static_cast<Plan*>(linitial(castNode(CustomScan, node->ss.ps.plan)->custom_plans)),
                                executor, flags & ~EXEC_FLAG_BACKWARD));
    executor->es_snapshot = snapshot;
}

RowSource* open_source(const SourceSetting& setting, const std::optional<Bitmapset*>& columns) {
    switch (setting.plan.route) {
    case Route::Index:
        return open_index_source(setting, columns);
    case Route::Offered:
        return open_offered_source(setting);
    case Route::Bitmap:
        return open_bitmap_source(setting);
    case Route::RowIds:
        return open_row_id_source(setting);
    case Route::RowIdRange:
        return open_row_id_range_source(setting);
    case Route::Sample:
        return open_sample_source(setting);
    default:
        return make_in_context<TableSource>(setting);
    }
}

class ScanFilter final : public RowFilter {
public:
    explicit ScanFilter(LockingScan& scan) : scan_(scan) {}

    bool passes() override {
        ResetExprContext(scan_.node.ss.ps.ps_ExprContext);
        return passes_filter(scan_);
    }

private:
    LockingScan& scan_;
};

void describe_filter(LockingScan& scan, List* unenforced) {
    PlanState& node = scan.node.ss.ps;
    scan.unenforced = ExecInitQual(unenforced, &node);
    if (scan.unenforced == nullptr && node.qual == nullptr) {
        scan.rows->expect_no_rejection();
        return;
    }
    auto* tests = reinterpret_cast<Node*>(list_make2(unenforced, node.plan->qual));
    if (scan.rows->need() == RowLocker::Need::Every && !contain_subplans(tests) && !contain_volatile_functions(tests))
        scan.rows->expect_filter(*make_in_context<ScanFilter>(scan));
}

} // namespace

void lock_partition(LockingScan& scan) {
    if (std::exchange(scan.locks_partition, false))
        lock_above_rows(scan, scan.rows->keys().table().partition_path(), scan.access.table_mode);
}

void begin_scan(CustomScanState* node, EState* executor, int flags) {
    LockingScan& scan = scan_of(node);
    const CustomScan& planned = *castNode(CustomScan, node->ss.ps.plan);
    const ScanPlan plan = scan_plan_of(&planned);
    Relation table = node->ss.ss_currentRelation;
    const TableInfo& info = table_info(table);
    scan.deforms_rows = compat::install_heap_slot(node);
    if (planned.custom_plans != NIL)
        begin_child(node, plan.route, flags);

    scan.access = access_within(*executor, plan.use);
    fit_granularity(scan.access, node->ss, plan, info);
    if (scan.access.rows.range_mode != Mode::Null && !has_gaps_to_lock(plan, planned, info))
        scan.access.lock_whole();
    optimize_search(scan.access, plan.use, *executor->es_plannedstmt);
    const std::optional<Bitmapset*> columns = columns_read(plan, planned, scan.access.rows);
    if (const IndexDefinition* index = columns ? info.find_index(plan.index) : nullptr)
        scan.access.rows.is_covered = !index->is_primary && index->allows.rows && is_covered_by(info, *index, *columns);
    const bool only_explains = (flags & EXEC_FLAG_EXPLAIN_ONLY) != 0;
    // EXPLAIN finds the subplans of these clauses by their being compiled.
    if (executor->es_epq_active != nullptr || only_explains)
        scan.recheck = ExecInitQual(plan.row_clauses, &node->ss.ps);
    if (only_explains) {
        ExecInitExprList(plan.distances, &node->ss.ps);
        return;
    }

    scan.reference = open_reference_in_context();
    scan.rows = make_in_context<RowLocker>(table, snapshot_for(scan.access.level, *executor), node->ss.ss_ScanTupleSlot,
                                           scan.access.rows, scan.reference);
    lock_table(scan);
    // A cursor that can go back must know each row's version.
    const bool scrolls = (flags & EXEC_FLAG_BACKWARD) != 0;
    scan.source = open_source({node, plan, *scan.rows}, scrolls ? std::nullopt : columns);
    describe_filter(scan, scan.source->unenforced());
    if (scrolls)
        scan.history = make_in_context<ScrollHistory>(*scan.rows);
    if (plan.use.in_storage_order)
        scan.stored = make_in_context<StorageOrder>(*scan.rows);
}

} // namespace mssql_locks
