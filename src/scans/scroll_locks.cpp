#include "mssql_locks/scans/scroll_locks.hpp"

#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/scans/late_locks.hpp"
#include "mssql_locks/scans/locking_scan.hpp"
#include "mssql_locks/scans/scan_plan.hpp"

namespace mssql_locks {

namespace {

[[noreturn]] void refuse(const char* reason, const char* advice) {
    ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED), errmsg("cannot take scroll locks for this cursor"),
            errdetail_internal("%s", reason), errhint("%s", advice));
}

bool has_scroll_locks(Node* node, void* /*context*/) {
    if (node == nullptr)
        return false;
    if (IsA(node, RangeTblEntry))
        return hints_of(castNode(RangeTblEntry, node)).has(Hint::ScrollLocks);
    if (IsA(node, Query))
        return query_tree_walker(castNode(Query, node), compat::walker(has_scroll_locks), nullptr,
                                 QTW_EXAMINE_RTES_BEFORE | QTW_IGNORE_JOINALIASES);
    return expression_tree_walker(node, compat::walker(has_scroll_locks), nullptr);
}

bool is_subplan_of(const PlanState* parent, const PlanState* child) {
    ListCell* cell = nullptr;
    foreach (cell, list_concat_copy(parent->initPlan, parent->subPlan)) {
        if (lfirst_node(SubPlanState, cell)->planstate == child)
            return true;
    }
    return false;
}

struct Descent {
    const PlanState* parent;
    bool is_direct; // each row of the parent's children goes straight to the cursor
};

bool finds_buffered_scan(PlanState* node, Descent* from) {
    const bool is_direct = from->is_direct && (from->parent == nullptr || !is_subplan_of(from->parent, node));
    if (!is_direct && is_locking_scan(node->plan) &&
        scan_plan_of(castNode(CustomScan, node->plan)).use.hints.has(Hint::ScrollLocks))
        return true;
    Descent below{node, is_direct && passes_rows_on(node->plan)};
    return planstate_tree_walker(node, compat::walker(finds_buffered_scan), &below);
}

} // namespace

int prepare_for_scroll_locks(Query* query, int cursor_options) {
    // Only DECLARE asks for a fast plan.
    if (likely((cursor_options & CURSOR_OPT_FAST_PLAN) == 0) ||
        !has_scroll_locks(reinterpret_cast<Node*>(query), nullptr))
        return 0;
    if ((cursor_options & (CURSOR_OPT_HOLD | CURSOR_OPT_SCROLL)) != 0)
        refuse("A cursor that is declared SCROLL or WITH HOLD stores its rows.", "Leave that option out.");
    const int level = NewGUCNestLevel();
    for (const char* name : {"enable_sort", "enable_incremental_sort", "enable_hashjoin", "enable_mergejoin",
                             "enable_material", "enable_memoize", "jit"})
        set_config_option(name, "off", PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false);
    return level;
}

void check_scroll_locks(PlanState* top) {
    if (Descent start{nullptr, true}; finds_buffered_scan(top, &start))
        refuse("Its plan sorts, groups or stores the rows before it returns them.",
               "Order by the columns of an index, or use UPDLOCK to lock all the rows.");
}

} // namespace mssql_locks
