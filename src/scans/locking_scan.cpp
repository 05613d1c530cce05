#include "mssql_locks/scans/locking_scan.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/scans/row_replay.hpp"
#include "mssql_locks/scans/row_sources.hpp"
#include "mssql_locks/scans/scan_explain.hpp"

namespace mssql_locks {

namespace {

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
    Progress progress;
    ScrollHistory* history; // for a scrollable cursor
    StorageOrder* stored;   // if the plan asks for that order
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
    scan.progress = Progress::Reading;
}

// Leaves the next row that passes the filter in the scan's slot, with its locks accepted.
[[gnu::always_inline]] inline bool find_row(LockingScan& scan) {
    PlanState& node = scan.node.ss.ps;
    RowLocker& rows = *scan.rows;
    if (unlikely(scan.progress != Progress::Reading)) {
        if (scan.progress == Progress::Ended)
            return false;
        start_reading(scan);
    }
    for (rows.pins().leave_row();; rows.pins().reject()) {
        CHECK_FOR_INTERRUPTS();
        ResetExprContext(node.ps_ExprContext);
        if (!scan.source->next())
            break;
        if (!ExecQual(scan.unenforced, node.ps_ExprContext)) {
            InstrCountFiltered2(&node, 1);
        } else if (!ExecQual(node.qual, node.ps_ExprContext)) {
            InstrCountFiltered1(&node, 1);
        } else {
            if (unlikely(rows.found_conflict()))
                raise_update_conflict(scan.node.ss.ss_currentRelation);
            rows.pins().accept();
            return true;
        }
    }
    scan.progress = Progress::Ended;
    rows.finish();
    return false;
}

[[gnu::noinline]] bool find_row_slowly(LockingScan& scan) {
    return find_row(scan);
}

bool find_row_for_cursor(LockingScan& scan) {
    const bool forward = ScanDirectionIsForward(scan.node.ss.ps.state->es_direction);
    ResetExprContext(scan.node.ss.ps.ps_ExprContext);
    if (scan.history->step(forward))
        return true;
    if (!forward)
        return false;
    const bool is_found = find_row_slowly(scan);
    if (is_found)
        scan.history->record();
    else
        scan.history->note_end();
    return is_found;
}

bool find_row_in_storage_order(LockingScan& scan) {
    if (scan.progress != Progress::Ended) {
        while (find_row_slowly(scan))
            scan.stored->add(scan.rows->slot()->tts_tid);
        scan.stored->sort();
    }
    ResetExprContext(scan.node.ss.ps.ps_ExprContext);
    return scan.stored->next();
}

// PostgreSQL is about to fetch a joined row again by its place. The slot's pin keeps it there.
void secure_dirty_row(LockingScan& scan, const EPQState& recheck) {
    const Index position = reinterpret_cast<Scan*>(scan.node.ss.ps.plan)->scanrelid - 1;
    const ExecAuxRowMark* mark = recheck.relsubs_rowmark[position];
    if (mark == nullptr || mark->rowmark->markType != ROW_MARK_REFERENCE || recheck.relsubs_done[position])
        return;
    bool is_null = false;
    if (mark->rowmark->rti != mark->rowmark->prti &&
        DatumGetObjectId(ExecGetJunkAttribute(recheck.origslot, mark->toidAttNo, &is_null)) != mark->rowmark->relid)
        return;
    const Datum place = ExecGetJunkAttribute(recheck.origslot, mark->ctidAttNo, &is_null);
    if (!is_null)
        restore_row(*scan.rows, *reinterpret_cast<ItemPointer>(DatumGetPointer(place)));
}

// For EvalPlanQual, which another table of the statement may have set off. It supplies the row, except in a subquery.
TupleTableSlot* recheck_row(LockingScan& scan, const EPQState& recheck) {
    if (scan.access.rows.visibility == Visibility::Dirty)
        secure_dirty_row(scan, recheck);
    const auto find = [](ScanState* node) { return find_row_slowly(scan_of(node)) ? node->ss_ScanTupleSlot : nullptr; };
    const auto passes = [](ScanState* node, TupleTableSlot* row) {
        node->ps.ps_ExprContext->ecxt_scantuple = row;
        return ExecQualAndReset(scan_of(node).recheck, node->ps.ps_ExprContext);
    };
    return ExecScan(&scan.node.ss, find, passes);
}

TupleTableSlot* next_row(CustomScanState* node) {
    LockingScan& scan = scan_of(node);
    ScanState& state = node->ss;
    state.ps.ps_ExprContext->ecxt_scantuple = state.ss_ScanTupleSlot;
    if (const EPQState* recheck = state.ps.state->es_epq_active; unlikely(recheck != nullptr))
        return recheck_row(scan, *recheck);
    const bool is_found = unlikely(scan.history != nullptr)  ? find_row_for_cursor(scan)
                          : unlikely(scan.stored != nullptr) ? find_row_in_storage_order(scan)
                                                             : find_row(scan);
    if (unlikely(!is_found)) {
        ExecClearTuple(state.ss_ScanTupleSlot);
        return nullptr;
    }
    return state.ps.ps_ProjInfo != nullptr ? ExecProject(state.ps.ps_ProjInfo) : state.ss_ScanTupleSlot;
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
    if ((flags & EXEC_FLAG_BACKWARD) != 0)
        scan.history = make_in_context<ScrollHistory>(*scan.rows);
    if (plan.use.in_storage_order)
        scan.stored = make_in_context<StorageOrder>(*scan.rows);
}

void rescan(CustomScanState* node) {
    LockingScan& scan = scan_of(node);
    ExecScanReScan(&node->ss);
    if (scan.history != nullptr && node->ss.ps.chgParam == nullptr) {
        scan.history->rewind();
        return;
    }
    if (scan.history != nullptr)
        scan.history->clear();
    if (scan.stored != nullptr)
        scan.stored->clear();
    scan.rows->finish();
    scan.progress = Progress::NotStarted;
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
    if (scan.history != nullptr)
        scan.history->close();
    if (scan.stored != nullptr)
        scan.stored->clear();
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
