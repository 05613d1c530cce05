#include "mssql_locks/planner/implied_lists.hpp"

#include "mssql_locks/planner/comparison.hpp"

extern "C" {
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
}

namespace mssql_locks {

namespace {

bool is_value(Expr* operand) {
    return is_pseudo_constant_clause(reinterpret_cast<Node*>(operand)) &&
           !contain_subplans(reinterpret_cast<Node*>(operand));
}

std::optional<Comparison> comparison_with_value(const void* branch) {
    if (!is_opclause(branch) || list_length(static_cast<const OpExpr*>(branch)->args) != 2)
        return std::nullopt;
    const auto* clause = static_cast<const OpExpr*>(branch);
    auto* left = static_cast<Expr*>(linitial(clause->args));
    auto* right = static_cast<Expr*>(lsecond(clause->args));
    if (is_value(right))
        return Comparison{clause->opno, clause->inputcollid, left, right, false};
    if (is_value(left))
        return Comparison{get_commutator(clause->opno), clause->inputcollid, right, left, false};
    return std::nullopt;
}

Oid type_of(const Expr* value) {
    return exprType(reinterpret_cast<const Node*>(value));
}

} // namespace

List* list_implied_by(const BoolExpr* alternatives) {
    const std::optional<Comparison> first = comparison_with_value(linitial(alternatives->args));
    if (!first || !OidIsValid(first->operation) || get_oprrest(first->operation) != F_EQSEL)
        return NIL;
    ArrayExpr* array = makeNode(ArrayExpr);
    array->element_typeid = type_of(first->value);
    array->array_typeid = get_array_type(array->element_typeid);
    array->array_collid = exprCollation(reinterpret_cast<Node*>(first->value));
    array->location = -1;
    if (!OidIsValid(array->array_typeid))
        return NIL;
    ListCell* cell = nullptr;
    foreach (cell, alternatives->args) {
        const std::optional<Comparison> next = comparison_with_value(lfirst(cell));
        if (!next || next->operation != first->operation || next->collation != first->collation ||
            type_of(next->value) != array->element_typeid || !equal(next->column, first->column))
            return NIL;
        array->elements = lappend(array->elements, next->value);
    }
    return list_make1(make_condition({first->operation, first->collation, first->column, &array->xpr, true}));
}

} // namespace mssql_locks
