#include "mssql_locks/statements/implied_lists.hpp"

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

} // namespace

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
