#include "mssql_locks/hints/read_past.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/hints/row_sources.hpp"

namespace mssql_locks {

namespace {

struct Search {
    QueryChain chain;
    const RangeTblEntry* target;
};

bool has_read_past(Node* node, void* context) {
    if (node == nullptr)
        return false;
    if (IsA(node, RangeTblEntry))
        return hints_of(castNode(RangeTblEntry, node)).has(Hint::ReadPast);
    if (IsA(node, Query))
        return query_tree_walker(castNode(Query, node), compat::walker(has_read_past), context,
                                 QTW_EXAMINE_RTES_BEFORE | QTW_IGNORE_JOINALIASES);
    return expression_tree_walker(node, compat::walker(has_read_past), context);
}

void lock_picked_rows(const QueryChain& picker, const RangeTblEntry* target) {
    for_each_row_source(picker, [&](RangeTblEntry* source) {
        const HintSet hints = hints_of(source);
        if (source != target && hints.has(Hint::ReadPast) && !hints.has_any({Hint::XLock, Hint::TabLockX}) &&
            root_table_of(source->relid) == root_table_of(target->relid))
            set_hints(source, hints | HintSet{Hint::UpdLock});
    });
}

// What stands under a NOT rules rows out, and picks none.
bool visit_condition(Node* node, Search* search) {
    if (node == nullptr || is_notclause(node))
        return false;
    if (!IsA(node, Query))
        return expression_tree_walker(node, compat::walker(visit_condition), search);
    lock_picked_rows({castNode(Query, node), &search->chain}, search->target);
    return false;
}

void visit_statement(const QueryChain& chain) {
    Query* query = chain.query;
    if (query->commandType != CMD_UPDATE && query->commandType != CMD_DELETE)
        return;
    Search search{chain, rt_fetch(query->resultRelation, query->rtable)};
    lock_picked_rows(chain, search.target);
    if (query->hasSubLinks)
        visit_condition(reinterpret_cast<Node*>(query->jointree), &search);
}

} // namespace

void add_update_locks_to_read_past(Query* query) {
    const bool may_pick = query->commandType != CMD_SELECT && (query->hasSubLinks || list_length(query->rtable) > 1);
    if (likely(!may_pick && !query->hasModifyingCTE) || !has_read_past(reinterpret_cast<Node*>(query), nullptr))
        return;
    const QueryChain top{query, nullptr};
    visit_statement(top);
    // Only the outermost WITH may write.
    ListCell* cell = nullptr;
    foreach (cell, query->cteList)
        visit_statement({castNode(Query, lfirst_node(CommonTableExpr, cell)->ctequery), &top});
}

} // namespace mssql_locks
