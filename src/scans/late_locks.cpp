#include "mssql_locks/scans/late_locks.hpp"

#include "mssql_locks/scans/locking_scan.hpp"
#include "mssql_locks/scans/scan_state.hpp"

namespace mssql_locks {

namespace {

struct LateMark {
    const ExecAuxRowMark* mark;
    RowLocker* rows; // with the locks that the clause asks for
};

// Stands between a LockRows and its child.
struct LateLocker {
    PlanState* child;
    ExecProcNodeMtd run_child;
    ContextArray<LateMark> marks;
    MemoryContextCallback on_reset;
    LateLocker* older;
};

LateLocker* lockers = nullptr;

// False if the row has gone, or is to be skipped.
bool lock_marked_row(const LateMark& late, TupleTableSlot* joined) {
    const ExecRowMark* mark = late.mark->rowmark;
    bool is_null = false;
    if (mark->rti != mark->prti &&
        DatumGetObjectId(ExecGetJunkAttribute(joined, late.mark->toidAttNo, &is_null)) != mark->relid)
        return true;
    const Datum place = ExecGetJunkAttribute(joined, late.mark->ctidAttNo, &is_null);
    Version version;
    return late.rows->reader().read(*reinterpret_cast<ItemPointer>(DatumGetPointer(place)), version) &&
           late.rows->resolve(version, nullptr) == Resolution::Row;
}

const LateLocker* locker_above(const PlanState* child) {
    const LateLocker* locker = lockers;
    while (locker != nullptr && locker->child != child)
        locker = locker->older;
    return locker;
}

TupleTableSlot* next_locked_row(PlanState* child) {
    const LateLocker* locker = locker_above(child);
    for (;;) {
        TupleTableSlot* row = locker->run_child(child);
        if (TupIsNull(row))
            return row;
        const bool is_locked = std::all_of(locker->marks.begin(), locker->marks.end(),
                                           [row](const LateMark& late) { return lock_marked_row(late, row); });
        for (const LateMark& late : locker->marks) {
            if (is_locked)
                late.rows->pins().accept();
            late.rows->finish();
        }
        if (is_locked)
            return row;
    }
}

void forget(void* ended) {
    LateLocker** link = &lockers;
    while (*link != ended)
        link = &(*link)->older;
    *link = (*link)->older;
}

void install(PlanState* child, const ContextArray<LateMark>& marks) {
    auto* locker = make_in_context<LateLocker>(child, child->ExecProcNodeReal, marks, MemoryContextCallback{}, lockers);
    locker->on_reset = {forget, locker, nullptr};
    MemoryContextRegisterResetCallback(CurrentMemoryContext, &locker->on_reset);
    lockers = locker;
    ExecSetExecProcNode(child, next_locked_row);
}

// Null unless it is the clause alone that makes the scan keep its rows.
RowLocker* put_off(LockingScan& scan) {
    const ReadPolicy& policy = scan.access.rows;
    const HintSet hints = scan_plan_of(castNode(CustomScan, scan.node.ss.ps.plan)).use.hints;
    if (policy.hold != Hold::Transaction || policy.row_mode == Mode::Null ||
        transaction_level() > Level::ReadCommittedSnapshot ||
        hints.has_any({Hint::UpdLock, Hint::XLock, Hint::RepeatableRead, Hint::Serializable, Hint::ScrollLocks}))
        return nullptr;
    Relation table = scan.node.ss.ss_currentRelation;
    EState* executor = scan.node.ss.ps.state;
    scan.rows->read_briefly();
    return make_in_context<RowLocker>(table, executor->es_snapshot, table_slot_create(table, &executor->es_tupleTable),
                                      policy, scan.reference);
}

struct Descent {
    const LockRowsState* clause; // the nearest above
    ContextArray<LateMark>* marks;
    bool is_stored; // rows are stored on their way to it
};

bool descend(PlanState* node, Descent* from) {
    // A subplan is met once for each expression that uses it, such as each partition's filter.
    if (IsA(node, LockRowsState) && locker_above(outerPlanState(node)) != nullptr)
        return false;
    if (from->is_stored && from->clause != nullptr && is_locking_scan(node->plan)) {
        ListCell* cell = nullptr;
        foreach (cell, from->clause->lr_arowMarks) {
            const auto* mark = static_cast<ExecAuxRowMark*>(lfirst(cell));
            if (mark->rowmark->rti != reinterpret_cast<Scan*>(node->plan)->scanrelid)
                continue;
            if (RowLocker* rows = put_off(scan_of(node)))
                from->marks->push_back({mark, rows});
        }
    }
    ContextArray<LateMark> marks;
    Descent below = IsA(node, LockRowsState)
                        ? Descent{castNode(LockRowsState, node), &marks, false}
                        : Descent{from->clause, from->marks, from->is_stored || !passes_rows_on(node->plan)};
    planstate_tree_walker(node, compat::walker(descend), &below);
    if (!marks.empty())
        install(outerPlanState(node), marks);
    return false;
}

} // namespace

void put_off_row_locks(const QueryDesc* query) {
    if (likely(query->plannedstmt->rowMarks == NIL) || IsolationUsesXactSnapshot())
        return;
    Descent top{nullptr, nullptr, false};
    descend(query->planstate, &top);
}

bool passes_rows_on(const Plan* plan) {
    return IsA(plan, Result) || IsA(plan, ProjectSet) || IsA(plan, Limit) || IsA(plan, LockRows) || IsA(plan, Append) ||
           IsA(plan, MergeAppend) || IsA(plan, SubqueryScan) || IsA(plan, NestLoop);
}

} // namespace mssql_locks
