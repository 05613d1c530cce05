#include "mssql_locks/scans/locking_scan.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/scans/row_sources.hpp"
#include "mssql_locks/scans/scan_explain.hpp"

namespace mssql_locks {

namespace {

struct LockingScan {
    CustomScanState node;
    Access access;
    RowLocker* rows; // null under a plain EXPLAIN
    RowSource* source;
    ExprState* unenforced;
    ExprState* recheck;
    ReferenceId reference;
    bool locks_partition; // when it first starts
    bool has_started;
    bool has_ended;
};

template <class State>
LockingScan& scan_of(State* node) {
    return *reinterpret_cast<LockingScan*>(node);
}

// Pinned even if it is kept. A rollback to a savepoint then leaves it to an older cursor, with any conversion that the
// cursor has come to rely on.
void lock_above_rows(const LockingScan& scan, const LockPath& path, Mode mode) {
    scan.rows->take({path, mode, Lifetime::Pinned, scan.reference});
    if (scan.access.keeps_table_lock)
        take_lock({path, mode, Lifetime::Kept, scan.reference});
}

// A partition that escalates by itself is locked only if it is read.
void lock_table(LockingScan& scan) {
    const TableInfo& table = scan.rows->keys().table();
    const Access& access = scan.access;
    scan.locks_partition =
        table.has_partition_lock() && access.rows.visibility == Visibility::Current && !access.is_hinted_whole;
    lock_above_rows(scan, table.table_path(),
                    scan.locks_partition ? table_intent_for(access.table_mode) : access.table_mode);
}

void start_reading(LockingScan& scan) {
    if (std::exchange(scan.locks_partition, false))
        lock_above_rows(scan, scan.rows->keys().table().partition_path(), scan.access.table_mode);
    scan.source->start();
    scan.has_started = true;
}

TupleTableSlot* next_candidate(ScanState* node) {
    LockingScan& scan = scan_of(node);
    ExprContext* context = node->ps.ps_ExprContext;
    while (!scan.has_ended) {
        // If we are asked again before a row has been accepted, the filter has failed it.
        scan.rows->pins().reject();
        if (!scan.source->next())
            break;
        context->ecxt_scantuple = node->ss_ScanTupleSlot;
        if (likely(scan.unenforced == nullptr) || ExecQualAndReset(scan.unenforced, context))
            return node->ss_ScanTupleSlot;
    }
    scan.has_ended = true;
    scan.rows->finish();
    return node->ss_ScanTupleSlot;
}

// For EvalPlanQual, which another table of the statement may have set off.
bool recheck_row(ScanState* node, TupleTableSlot* row) {
    node->ps.ps_ExprContext->ecxt_scantuple = row;
    return ExecQualAndReset(scan_of(node).recheck, node->ps.ps_ExprContext);
}

TupleTableSlot* next_row(CustomScanState* node) {
    LockingScan& scan = scan_of(node);
    RowLocker& rows = *scan.rows;
    if (unlikely(!scan.has_started))
        start_reading(scan);
    rows.pins().leave_row();
    TupleTableSlot* row = ExecScan(&node->ss, next_candidate, recheck_row);
    if (TupIsNull(row))
        return row;
    if (unlikely(rows.found_conflict()))
        raise_update_conflict(node->ss.ss_currentRelation);
    rows.pins().accept();
    return row;
}

void begin_scan(CustomScanState* node, EState* executor, int flags) {
    LockingScan& scan = scan_of(node);
    const auto* planned = castNode(CustomScan, node->ss.ps.plan);
    const ScanPlan plan = scan_plan_of(planned);
    Relation table = node->ss.ss_currentRelation;
    compat::install_heap_slot(node);
    if (plan.route == Route::Sample)
        node->custom_ps =
            list_make1(ExecInitNode(static_cast<Plan*>(linitial(planned->custom_plans)), executor, flags));

    scan.access = access_for(plan.use);
    const bool has_no_gaps_to_lock =
        plan.route == Route::Sample || (plan.route == Route::WholeTable && table_info(table).primary == nullptr);
    if (scan.access.rows.range_mode != Mode::Null && has_no_gaps_to_lock)
        scan.access.lock_whole();
    const bool only_explains = (flags & EXEC_FLAG_EXPLAIN_ONLY) != 0;
    // EXPLAIN finds the subplans of these clauses by their being compiled.
    if (executor->es_epq_active != nullptr || only_explains)
        scan.recheck = ExecInitQual(plan.row_clauses, &node->ss.ps);
    if (only_explains)
        return;

    // A parallel worker can take no lock, and PostgreSQL's own will do for Sch-S.
    const bool needs_locks = scan.access.table_mode != Mode::SchS || !IsParallelWorker();
    if (needs_locks)
        scan.reference = open_reference_in_context();
    scan.rows = make_in_context<RowLocker>(table, executor->es_snapshot, node->ss.ss_ScanTupleSlot, scan.access.rows,
                                           scan.reference);
    if (needs_locks)
        lock_table(scan);
    const OpenedSource opened = open_row_source(node, plan, *scan.rows);
    scan.source = opened.source;
    scan.unenforced = ExecInitQual(opened.unenforced, &node->ss.ps);
    if (scan.unenforced == nullptr && node->ss.ps.qual == nullptr)
        scan.rows->expect_no_rejection();
}

void rescan(CustomScanState* node) {
    LockingScan& scan = scan_of(node);
    scan.rows->finish();
    scan.has_started = scan.has_ended = false;
    ExecScanReScan(&node->ss);
    if (node->custom_ps == NIL)
        return;
    auto* sampler = static_cast<PlanState*>(linitial(node->custom_ps));
    if (node->ss.ps.chgParam != nullptr)
        UpdateChangedParamSet(sampler, node->ss.ps.chgParam);
    ExecReScan(sampler);
}

// The locks that last for the statement go with the executor's memory.
void end_scan(CustomScanState* node) {
    LockingScan& scan = scan_of(node);
    if (scan.rows != nullptr) {
        scan.rows->finish();
        scan.source->close();
    }
    if (node->custom_ps != NIL)
        ExecEndNode(static_cast<PlanState*>(linitial(node->custom_ps)));
}

void explain_scan(CustomScanState* node, List* ancestors, ExplainState* output) {
    explain_locking_scan(node, scan_of(node).access, scan_of(node).rows, ancestors, output);
}

constexpr CustomExecMethods make_execution_methods() {
    CustomExecMethods methods{};
    methods.CustomName = "LockingScan";
    methods.BeginCustomScan = begin_scan;
    methods.ExecCustomScan = next_row;
    methods.EndCustomScan = end_scan;
    methods.ReScanCustomScan = rescan;
    methods.ExplainCustomScan = explain_scan;
    return methods;
}

constexpr CustomExecMethods kExecutionMethods = make_execution_methods();

Node* create_state(CustomScan* /*plan*/) {
    CustomScanState* node = &make_in_context<LockingScan>()->node;
    NodeSetTag(node, T_CustomScanState);
    node->methods = &kExecutionMethods;
    compat::ask_for_heap_slot(node);
    return reinterpret_cast<Node*>(node);
}

} // namespace

void release_statement_locks(PlanState* top) {
    const auto release = [](PlanState* node, void* /*context*/) {
        release_statement_locks(node);
        return false;
    };
    if (is_locking_scan(top->plan)) {
        scan_of(top).rows->finish();
        close_reference(scan_of(top).reference);
    }
    planstate_tree_walker(top, compat::walker(+release), nullptr);
}

const CustomScanMethods kLockingScanMethods = {"LockingScan", create_state};

} // namespace mssql_locks
