#include "mssql_locks/scans/locking_scan.hpp"

#include "mssql_locks/scans/scan_explain.hpp"
#include "mssql_locks/scans/scan_state.hpp"
#include "mssql_locks/scans/table_source.hpp"

namespace mssql_locks {

namespace {

void start_reading(LockingScan& scan) {
    lock_partition(scan);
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
        if (passes_filter(scan)) {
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
    if (scan.deforms_rows)
        slot_getallattrs(state.ss_ScanTupleSlot);
    return state.ps.ps_ProjInfo != nullptr ? ExecProject(state.ps.ps_ProjInfo) : state.ss_ScanTupleSlot;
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
    auto* child = static_cast<PlanState*>(linitial(node->custom_ps));
    if (node->ss.ps.chgParam != nullptr)
        UpdateChangedParamSet(child, node->ss.ps.chgParam);
    // A bitmap's source does this itself, when it starts.
    if (IsA(child, SampleScanState))
        ExecReScan(child);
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

// --- A parallel scan, which is always of the whole table

TableSource& table_source_of(CustomScanState* node) {
    return *static_cast<TableSource*>(scan_of(node).source);
}

Size estimate_shared(CustomScanState* node, ParallelContext* /*context*/) {
    return table_source_of(node).prepare_to_share();
}

void begin_shared(CustomScanState* node, ParallelContext* /*context*/, void* shared) {
    table_source_of(node).share(*static_cast<SharedScan*>(shared));
}

void restart_shared(CustomScanState* node, ParallelContext* /*context*/, void* /*shared*/) {
    table_source_of(node).restart_shared();
}

void join_shared(CustomScanState* node, shm_toc* /*contents*/, void* shared) {
    table_source_of(node).join(*static_cast<SharedScan*>(shared));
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
    methods.EstimateDSMCustomScan = estimate_shared;
    methods.InitializeDSMCustomScan = begin_shared;
    methods.ReInitializeDSMCustomScan = restart_shared;
    methods.InitializeWorkerCustomScan = join_shared;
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
