#include "mssql_locks/planner/planning.hpp"

#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/hints/pushing.hpp"
#include "mssql_locks/hints/read_past.hpp"
#include "mssql_locks/hints/stored_hints.hpp"
#include "mssql_locks/planner/exists_probes.hpp"
#include "mssql_locks/planner/exposure.hpp"
#include "mssql_locks/planner/guessed_sizes.hpp"
#include "mssql_locks/planner/hinted_paths.hpp"
#include "mssql_locks/planner/index_paths.hpp"
#include "mssql_locks/planner/min_max.hpp"
#include "mssql_locks/planner/picking_queries.hpp"
#include "mssql_locks/planner/scan_paths.hpp"
#include "mssql_locks/planner/storage_order.hpp"
#include "mssql_locks/scans/execution.hpp"
#include "mssql_locks/scans/scroll_locks.hpp"

extern "C" {
#include "common/hashfn.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/plancat.h"
#include "optimizer/planner.h"
#include "optimizer/prep.h"
#include "tcop/pquery.h"
#include "utils/plancache.h"
}

namespace mssql_locks {

namespace {

// Statements that have run at both kinds of level. They get locking scans, which serve at any; so does a statement
// whose text only hashes alike.
std::array<bool, 4096> runs_at_mixed_levels{};

bool& mixed_levels_flag(const Query* query, const char* source) {
    // One statement of a script is known by its place, or n of them would cost n squared.
    constexpr std::size_t kStartOfScript = 1024;
    const char* text = source != nullptr ? source : "";
    const std::size_t length = query->stmt_len > 0 ? strnlen(text, kStartOfScript) : strlen(text);
    const uint32 hash = hash_combine(hash_bytes(reinterpret_cast<const unsigned char*>(text), static_cast<int>(length)),
                                     hash_combine(hash_bytes_uint32(query->stmt_location), query->stmt_len));
    return runs_at_mixed_levels[hash % runs_at_mixed_levels.size()];
}

bool find_plain_reads(Node* node, List** entries) {
    if (node == nullptr)
        return false;
    if (IsA(node, Query))
        return query_tree_walker(castNode(Query, node), compat::walker(find_plain_reads), entries,
                                 QTW_EXAMINE_RTES_BEFORE | QTW_IGNORE_JOINALIASES);
    if (!IsA(node, RangeTblEntry))
        return expression_tree_walker(node, compat::walker(find_plain_reads), entries);
    auto* entry = castNode(RangeTblEntry, node);
    if (entry->rtekind == RTE_RELATION && entry->rellockmode == AccessShareLock && hints_of(entry).empty() &&
        path_hints_of(entry) == nullptr && is_locking_enabled(entry->relid))
        *entries = lappend(*entries, entry);
    return false;
}

// Marks the references that can do without locking scans. If there are any, returns an entry for the plan's range table
// that holds the query and its options; the executor has no use for an entry of that kind, and a copy of the plan
// copies it.
RangeTblEntry* mark_native_reads(Query* query, const char* source, int options) {
    List* entries = NIL;
    find_plain_reads(reinterpret_cast<Node*>(query), &entries);
    if (entries == NIL || mixed_levels_flag(query, source))
        return nullptr;
    RangeTblEntry* original = makeNode(RangeTblEntry);
    original->rtekind = RTE_RESULT;
    original->eref = makeAlias("*ORIGINAL*", NIL);
    original->subquery = static_cast<Query*>(copyObjectImpl(query));
    original->ctelevelsup = options;
    ListCell* cell = nullptr;
    foreach (cell, entries)
        lfirst_node(RangeTblEntry, cell)->self_reference = true;
    return original;
}

bool has_same_hints(const RangeTblEntry* a, const RangeTblEntry* b) {
    return hints_of(a) == hints_of(b) && path_hints_of(a) == nullptr && path_hints_of(b) == nullptr;
}

bool has_twin_with_other_hints(const PlannerInfo* root, const RelOptInfo* relation) {
    const RangeTblEntry* entry = planner_rt_fetch(relation->relid, root);
    ListCell* cell = nullptr;
    foreach (cell, IS_OTHER_REL(relation) ? NIL : root->parse->rtable) {
        const auto* other = lfirst_node(RangeTblEntry, cell);
        if (other != entry && other->relid == entry->relid &&
            (!has_same_hints(entry, other) || has_stored_hints(other)))
            return true;
    }
    return false;
}

// The planner drops a left join to a unique key if no column comes from it, and either side of a table's join to itself
// by such a key. The hints would go with it.
void keep_hinted_joins(PlannerInfo* root, RelOptInfo* relation) {
    if (likely(!hints_of(planner_rt_fetch(relation->relid, root))
                    .has_any({Hint::UpdLock, Hint::XLock, Hint::RepeatableRead, Hint::Serializable}) &&
               !(compat::kRemovesSelfJoins && has_twin_with_other_hints(root, relation))))
        return;
    ListCell* cell = nullptr;
    foreach (cell, relation->indexlist)
        lfirst_node(IndexOptInfo, cell)->immediate = false;
}

bool needs_locking_scan(const RangeTblEntry* entry) {
    return entry->rtekind == RTE_RELATION && entry->relkind == RELKIND_RELATION && !entry->inh &&
           !is_read_natively(entry) && is_extension_installed() && is_locking_enabled(entry->relid);
}

} // namespace

PlannedStmt* plan_with_locks(planner_hook_type plan, Query* query, const char* source, int options,
                             ParamListInfo parameters) {
    push_hints_to_tables(query);
    add_update_locks_to_read_past(query);
    run_picking_queries_once(query);
    RangeTblEntry* original = may_read_natively() ? mark_native_reads(query, source, options) : nullptr;
    const int settings_level = prepare_for_scroll_locks(query, options);
    PlannedStmt* statement = plan(query, source, options, parameters);
    if (settings_level != 0)
        AtEOXact_GUC(true, settings_level);
    warn_of_missed_hints(statement);
    if (original != nullptr)
        statement->rtable = lappend(statement->rtable, original);
    return statement;
}

void prepare_relation(PlannerInfo* root, RelOptInfo* relation) {
    add_stored_hints(planner_rt_fetch(relation->relid, root), root->parse->commandType);
    keep_hinted_joins(root, relation);
    // CLUSTER and CREATE INDEX ask for estimates with a query that has no FROM.
    if (root->parse->jointree != nullptr && needs_locking_scan(planner_rt_fetch(relation->relid, root)))
        postpone_index_paths(relation);
}

void replace_paths(PlannerInfo* root, RelOptInfo* relation, Index position, const RangeTblEntry* entry) {
    note_guessed_size(root, relation, entry);
    prefer_exists_probes(root, relation);
    if (!needs_locking_scan(entry) || IS_DUMMY_REL(relation))
        return;
    TableUse use{hints_of(entry), bms_is_member(static_cast<int>(position), root->all_result_relids)};
    if (const PlanRowMark* mark = get_plan_rowmark(root->rowMarks, position)) {
        use.row_mark = mark->strength;
        use.wait_policy = mark->waitPolicy;
    }
    use.in_storage_order = needs_storage_order(root, relation);
    set_locking_paths(root, relation, entry, use);
    keep_min_max_path(root);
    RelOptInfo* joined =
        IS_OTHER_REL(relation) ? find_base_rel(root, bms_singleton_member(relation->top_parent_relids)) : relation;
    joined->amflags |= kHasLockingScans;
}

void adjust_upper_paths(const PlannerInfo* root, UpperRelationKind step, RelOptInfo* result) {
    if (step == UPPERREL_GROUP_AGG)
        prefer_min_max_path(result);
    else if (step == UPPERREL_FINAL)
        expect_few_picked_rows(root, result);
}

PlannedStmt* plan_without_locks(planner_hook_type plan, Query* query, const char* source, int options,
                                ParamListInfo parameters) {
    List* entries = NIL;
    find_plain_reads(reinterpret_cast<Node*>(query), &entries);
    ListCell* cell = nullptr;
    foreach (cell, entries)
        lfirst_node(RangeTblEntry, cell)->self_reference = true;
    return plan(query, source, options, parameters);
}

void plan_again_with_locks(QueryDesc* query, int& executor_flags) {
    const RangeTblEntry* original = nullptr;
    ListCell* cell = nullptr;
    foreach (cell, query->plannedstmt->rtable) {
        if (const auto* entry = lfirst_node(RangeTblEntry, cell); entry->rtekind == RTE_RESULT)
            original = entry->subquery != nullptr ? entry : original;
    }
    if (original == nullptr)
        elog(ERROR, "a plan that takes no locks has lost its query");
    if (!std::exchange(mixed_levels_flag(original->subquery, query->sourceText), true))
        ResetPlanCache();
    const int options = static_cast<int>(original->ctelevelsup) & ~CURSOR_OPT_PARALLEL_OK;
    query->plannedstmt =
        planner(static_cast<Query*>(copyObjectImpl(original->subquery)), query->sourceText, options, nullptr);
    // The cursor that is starting was made scrollable only because the old plan happened to be.
    if ((executor_flags & EXEC_FLAG_BACKWARD) != 0 && !ExecSupportsBackwardScan(query->plannedstmt->planTree)) {
        executor_flags &= ~(EXEC_FLAG_BACKWARD | EXEC_FLAG_REWIND);
        ActivePortal->cursorOptions = (ActivePortal->cursorOptions & ~CURSOR_OPT_SCROLL) | CURSOR_OPT_NO_SCROLL;
    }
}

} // namespace mssql_locks
