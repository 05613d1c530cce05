#include "mssql_locks/planner/picking_queries.hpp"

#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/keys/table_info.hpp"
#include "mssql_locks/planner/demand.hpp"

extern "C" {
#include "optimizer/optimizer.h"
#include "rewrite/rewriteManip.h"
}

namespace mssql_locks {

namespace {

constexpr const char* kQueryName = "picked";

bool locks_rows(Query* query) {
    check_stack_depth();
    ListCell* cell = nullptr;
    foreach (cell, query->rtable) {
        const auto* entry = lfirst_node(RangeTblEntry, cell);
        // A cursor with scroll locks must take its rows straight from the table.
        if (hints_of(entry).has(Hint::ScrollLocks))
            return false;
        if (entry->rtekind == RTE_SUBQUERY && entry->subquery != nullptr && locks_rows(entry->subquery))
            return true;
        if (entry->rtekind == RTE_RELATION &&
            (hints_of(entry).has_any({Hint::UpdLock, Hint::XLock, Hint::ReadPast}) ||
             (entry->rellockmode == RowShareLock && is_locking_enabled(entry->relid))))
            return true;
    }
    return false;
}

// One that refers to the query around it is meant to run for each row.
bool picks_rows(Query* query) {
    return query->limitCount != nullptr && locks_rows(query) &&
           !contain_vars_of_level(reinterpret_cast<Node*>(query), 1);
}

// WITH picked AS MATERIALIZED (query) SELECT * FROM picked
Query* materialized(Query* query) {
    IncrementVarSublevelsUp(reinterpret_cast<Node*>(query), 1, 1);
    CommonTableExpr* with = makeNode(CommonTableExpr);
    with->ctename = pstrdup(kQueryName);
    with->ctematerialized = CTEMaterializeAlways;
    with->ctequery = reinterpret_cast<Node*>(query);
    with->cterefcount = 1;
    with->location = -1;

    Query* outer = makeNode(Query);
    ListCell* cell = nullptr;
    foreach (cell, query->targetList) {
        auto* column = lfirst_node(TargetEntry, cell);
        if (column->resjunk)
            continue;
        Var* value = makeVarFromTargetEntry(1, column);
        TargetEntry* output = flatCopyTargetEntry(column);
        output->expr = &value->xpr;
        output->ressortgroupref = 0;
        outer->targetList = lappend(outer->targetList, output);
        with->ctecolnames =
            lappend(with->ctecolnames, makeString(pstrdup(column->resname != nullptr ? column->resname : "?column?")));
        with->ctecoltypes = lappend_oid(with->ctecoltypes, value->vartype);
        with->ctecoltypmods = lappend_int(with->ctecoltypmods, value->vartypmod);
        with->ctecolcollations = lappend_oid(with->ctecolcollations, value->varcollid);
    }

    RangeTblEntry* entry = makeNode(RangeTblEntry);
    entry->rtekind = RTE_CTE;
    entry->ctename = with->ctename;
    entry->coltypes = with->ctecoltypes;
    entry->coltypmods = with->ctecoltypmods;
    entry->colcollations = with->ctecolcollations;
    entry->eref = makeAlias(kQueryName, with->ctecolnames);
    entry->inFromCl = true;
    RangeTblRef* reference = makeNode(RangeTblRef);
    reference->rtindex = 1;

    outer->commandType = CMD_SELECT;
    outer->canSetTag = true;
    outer->cteList = list_make1(with);
    outer->rtable = list_make1(entry);
    outer->jointree = makeFromExpr(list_make1(reference), nullptr);
    return outer;
}

void visit_query(Query* query, bool may_be_joined);

// A scalar sub-select that refers to nothing outside runs once as it is.
bool visit_expression(Node* node, void* context) {
    if (node == nullptr)
        return false;
    if (IsA(node, Query)) {
        visit_query(castNode(Query, node), true);
        return false;
    }
    expression_tree_walker(node, compat::walker(visit_expression), context);
    auto* link = IsA(node, SubLink) ? castNode(SubLink, node) : nullptr;
    if (link != nullptr && link->subLinkType == ANY_SUBLINK && picks_rows(castNode(Query, link->subselect)))
        link->subselect = reinterpret_cast<Node*>(materialized(castNode(Query, link->subselect)));
    return false;
}

void visit_query(Query* query, bool may_be_joined) {
    check_stack_depth();
    may_be_joined = may_be_joined || query->hasSubLinks || list_length(query->rtable) > 1;
    if (query->hasSubLinks || query->cteList != NIL)
        query_tree_walker(query, compat::walker(visit_expression), nullptr, QTW_IGNORE_RANGE_TABLE);
    ListCell* cell = nullptr;
    foreach (cell, query->cteList) {
        auto* with = lfirst_node(CommonTableExpr, cell);
        if (with->ctematerialized == CTEMaterializeDefault && picks_rows(castNode(Query, with->ctequery)))
            with->ctematerialized = CTEMaterializeAlways;
    }
    foreach (cell, query->rtable) {
        auto* entry = lfirst_node(RangeTblEntry, cell);
        if (entry->rtekind != RTE_SUBQUERY)
            continue;
        visit_query(entry->subquery, may_be_joined);
        if (may_be_joined && picks_rows(entry->subquery))
            entry->subquery = materialized(entry->subquery);
    }
}

} // namespace

void run_picking_queries_once(Query* query) {
    visit_query(query, false);
}

void expect_few_picked_rows(const PlannerInfo* root, const RelOptInfo* result) {
    if (root->parent_root == nullptr || !has_unknown_limit(root) || !locks_rows(root->parse))
        return;
    ListCell* cell = nullptr;
    foreach (cell, result->pathlist) {
        auto* path = static_cast<Path*>(lfirst(cell));
        path->rows = std::min(path->rows, kAssumedLimit);
    }
}

} // namespace mssql_locks
