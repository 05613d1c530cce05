#include "mssql_locks/planner/implied_lists.hpp"

extern "C" {
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
}

namespace mssql_locks {

namespace {

struct Equality {
    Oid operation = InvalidOid;
    Oid collation = InvalidOid;
    Node* column = nullptr;
    Node* value = nullptr;
};

Equality find_equality(Expr* arm, IndexOptInfo* index, int column) {
    ListCell* cell = nullptr;
    foreach (cell, make_ands_implicit(arm)) {
        const auto* clause = static_cast<OpExpr*>(lfirst(cell));
        if (!is_opclause(clause) || list_length(clause->args) != 2)
            continue;
        Equality found{clause->opno, clause->inputcollid, get_leftop(clause), get_rightop(clause)};
        if (!match_index_to_operand(found.column, column, index))
            found = {get_commutator(clause->opno), found.collation, found.value, found.column};
        if (match_index_to_operand(found.column, column, index) && is_pseudo_constant_clause(found.value) &&
            !contain_subplans(found.value) &&
            get_op_opfamily_strategy(found.operation, index->opfamily[column]) == BTEqualStrategyNumber)
            return found;
    }
    return {};
}

// Null if there is none.
Expr* implied_list(const BoolExpr* alternatives, IndexOptInfo* index, int column) {
    ArrayExpr* array = makeNode(ArrayExpr);
    Equality first;
    ListCell* cell = nullptr;
    foreach (cell, alternatives->args) {
        const Equality equality = find_equality(static_cast<Expr*>(lfirst(cell)), index, column);
        first = foreach_current_index(cell) == 0 ? equality : first;
        if (equality.value == nullptr || equality.operation != first.operation ||
            equality.collation != first.collation || exprType(equality.value) != exprType(first.value))
            return nullptr;
        array->elements = lappend(array->elements, equality.value);
    }
    array->element_typeid = exprType(first.value);
    array->array_typeid = get_array_type(array->element_typeid);
    array->array_collid = exprCollation(first.value);
    array->location = -1;
    if (!OidIsValid(array->array_typeid))
        return nullptr;

    ScalarArrayOpExpr* list = makeNode(ScalarArrayOpExpr);
    list->opno = first.operation;
    list->opfuncid = get_opcode(first.operation);
    list->useOr = true;
    list->inputcollid = first.collation;
    list->args = list_make2(first.column, eval_const_expressions(nullptr, reinterpret_cast<Node*>(array)));
    list->location = -1;
    return &list->xpr;
}

bool is_list_on(RestrictInfo* restriction, IndexOptInfo* index, int column) {
    if (!IsA(restriction->clause, ScalarArrayOpExpr) || !restriction_is_securely_promotable(restriction, index->rel))
        return false;
    const auto* list = castNode(ScalarArrayOpExpr, restriction->clause);
    const Oid collation = index->indexcollations[column];
    return list->useOr && match_index_to_operand(static_cast<Node*>(linitial(list->args)), column, index) &&
           is_pseudo_constant_clause(static_cast<Node*>(lsecond(list->args))) &&
           (!OidIsValid(collation) || collation == list->inputcollid) &&
           get_op_opfamily_strategy(list->opno, index->opfamily[column]) == BTEqualStrategyNumber;
}

// The clauses stay in the order of their columns, and the list may be another path's too.
void add_index_clause(IndexPath* path, RestrictInfo* restriction, int column) {
    int position = 0;
    ListCell* cell = nullptr;
    foreach (cell, path->indexclauses) {
        const auto* present = lfirst_node(IndexClause, cell);
        if (present->rinfo == restriction)
            return;
        position += present->indexcol <= column ? 1 : 0;
    }
    IndexClause* clause = makeNode(IndexClause);
    clause->rinfo = restriction;
    clause->indexquals = list_make1(restriction);
    clause->indexcol = static_cast<AttrNumber>(column);
    path->indexclauses = list_insert_nth(list_copy(path->indexclauses), position, clause);
}

} // namespace

void seek_on_later_lists(IndexPath* path) {
    IndexOptInfo* index = path->indexinfo;
    ListCell* cell = nullptr;
    foreach (cell, index->indrestrictinfo) {
        for (int column = 1; column < index->nkeycolumns; ++column) {
            if (is_list_on(lfirst_node(RestrictInfo, cell), index, column))
                add_index_clause(path, lfirst_node(RestrictInfo, cell), column);
        }
    }
}

List* lists_implied_by_ors(PlannerInfo* root, IndexOptInfo* index) {
    List* implied = NIL;
    ListCell* cell = nullptr;
    foreach (cell, index->indrestrictinfo) {
        auto* source = lfirst_node(RestrictInfo, cell);
        for (int column = 0; column < index->nkeycolumns && restriction_is_or_clause(source); ++column) {
            Expr* list = implied_list(castNode(BoolExpr, source->clause), index, column);
            if (list == nullptr)
                continue;
            RestrictInfo* restriction = make_simple_restrictinfo(root, list);
            // Row security must hold it back as it does its source.
            restriction->security_level = source->security_level;
            restriction->leakproof = !contain_leaked_vars(reinterpret_cast<Node*>(list));
            implied = lappend(implied, restriction);
        }
    }
    return implied;
}

} // namespace mssql_locks
