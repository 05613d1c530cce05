#include "mssql_locks/planner/locking_path.hpp"

#include "mssql_locks/scans/locking_scan.hpp"
#include "mssql_locks/scans/scan_plan.hpp"

namespace mssql_locks {

namespace {

// The native plan gives up its clauses, which the planner has sorted and prepared.
ScanPlan take_over(Plan* native, const Path* path) {
    ScanPlan plan;
    if (IsA(native, IndexScan)) {
        const auto* scan = castNode(IndexScan, native);
        const IndexOptInfo* index = reinterpret_cast<const IndexPath*>(path)->indexinfo;
        plan.route = index->relam == BTREE_AM_OID ? Route::Index : Route::Offered;
        plan.index = scan->indexid;
        plan.backward = ScanDirectionIsBackward(scan->indexorderdir);
        plan.seek_clauses = scan->indexqual;
        // A row that is followed to a later version may have left a partial index.
        plan.row_clauses =
            plan.route == Route::Index ? scan->indexqualorig : list_concat_copy(scan->indexqualorig, index->indpred);
        plan.order_clauses = scan->indexorderby;
        plan.distances = scan->indexorderbyorig;
        plan.distance_operators = scan->indexorderbyops;
    } else if (IsA(native, BitmapHeapScan)) {
        plan.route = Route::Bitmap;
        plan.row_clauses = castNode(BitmapHeapScan, native)->bitmapqualorig;
    } else if (IsA(native, TidScan)) {
        plan.route = Route::RowIds;
        plan.seek_clauses = castNode(TidScan, native)->tidquals;
        if (!IsA(linitial(plan.seek_clauses), CurrentOfExpr))
            plan.row_clauses = list_make1(make_orclause(plan.seek_clauses));
    } else if (IsA(native, TidRangeScan)) {
        plan.route = Route::RowIdRange;
        plan.seek_clauses = plan.row_clauses = castNode(TidRangeScan, native)->tidrangequals;
    } else if (IsA(native, SampleScan)) {
        plan.route = Route::Sample;
    }
    return plan;
}

Plan* make_plan(PlannerInfo* /*root*/, RelOptInfo* relation, CustomPath* path, List* targets, List* /*clauses*/,
                List* children) {
    auto* native = static_cast<Plan*>(linitial(children));
    // We are given a gate for constant conditions too.
    if (IsA(native, Result))
        native = outerPlan(native);
    ScanPlan plan = take_over(native, static_cast<Path*>(linitial(path->custom_paths)));
    plan.use = use_of_list(path->custom_private);

    CustomScan* node = makeNode(CustomScan);
    node->methods = &kLockingScanMethods;
    node->flags = path->flags;
    node->scan.scanrelid = relation->relid;
    node->scan.plan.targetlist = targets;
    node->scan.plan.qual = std::exchange(native->qual, NIL);
    native->targetlist = NIL;
    if (plan.route == Route::Sample || plan.route == Route::Bitmap)
        node->custom_plans = list_make1(plan.route == Route::Sample ? native : outerPlan(native));
    store_scan_plan(plan, node);
    return &node->scan.plan;
}

const CustomPathMethods kPathMethods = {"LockingScan", make_plan, nullptr};

} // namespace

Path* make_locking_path(Path* native, const TableUse& use) {
    // The scan finds out for itself whether it can do without the table.
    if (native->pathtype == T_IndexOnlyScan) {
        IndexPath* seek = makeNode(IndexPath);
        *seek = *castNode(IndexPath, native);
        seek->path.pathtype = T_IndexScan;
        native = &seek->path;
    }
    CustomPath* path = makeNode(CustomPath);
    path->path = *native;
    path->path.type = T_CustomPath;
    path->path.pathtype = T_CustomScan;
    path->flags = CUSTOMPATH_SUPPORT_PROJECTION;
    // A scroll lock is on the row that was read last.
    if (!use.hints.has(Hint::ScrollLocks))
        path->flags |= CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
    if (use.in_storage_order)
        path->path.pathkeys = NIL;
    path->custom_paths = list_make1(native);
    path->custom_private = list_of_use(use);
    path->methods = &kPathMethods;
    return &path->path;
}

} // namespace mssql_locks
