#include "mssql_locks/planner/derived_clauses.hpp"

#include "mssql_locks/planner/cast_keys.hpp"
#include "mssql_locks/planner/implied_lists.hpp"
#include "mssql_locks/planner/like_ranges.hpp"

extern "C" {
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
}

namespace mssql_locks {

namespace {

// A condition with the relation's side on the left.
std::optional<Comparison> comparison_in(PlannerInfo* root, const RelOptInfo* relation, const RestrictInfo* source) {
    const auto* list = IsA(source->clause, ScalarArrayOpExpr) ? castNode(ScalarArrayOpExpr, source->clause) : nullptr;
    const auto* single = is_opclause(source->clause) ? castNode(OpExpr, source->clause) : nullptr;
    if (list != nullptr ? !list->useOr : single == nullptr || list_length(single->args) != 2)
        return std::nullopt;
    const List* operands = list != nullptr ? list->args : single->args;
    Comparison found{list != nullptr ? list->opno : single->opno,
                     list != nullptr ? list->inputcollid : single->inputcollid, static_cast<Expr*>(linitial(operands)),
                     static_cast<Expr*>(lsecond(operands)), list != nullptr};
    if (single != nullptr && bms_overlap(source->right_relids, relation->relids))
        found = {get_commutator(found.operation), found.collation, found.value, found.column, false};
    if (!OidIsValid(found.operation) || !(is_cast_key(found.column) || is_like(found.operation)))
        return std::nullopt;
    auto* value = reinterpret_cast<Node*>(found.value);
    if (bms_overlap(pull_varnos(root, value), relation->relids) || contain_volatile_functions(value) ||
        contain_subplans(value))
        return std::nullopt;
    return found;
}

List* conditions_implied_by(PlannerInfo* root, RelOptInfo* relation, const RestrictInfo* source) {
    if (is_orclause(source->clause))
        return compat::kTurnsAlternativesIntoLists ? NIL : list_implied_by(castNode(BoolExpr, source->clause));
    const std::optional<Comparison> comparison = comparison_in(root, relation, source);
    if (!comparison)
        return NIL;
    return is_like(comparison->operation) ? ranges_implied_by_like(relation, *comparison)
                                          : key_conditions_implied_by(*comparison);
}

bool is_unseen_cast_key(PlannerInfo* /*root*/, RelOptInfo* /*relation*/, EquivalenceClass* /*equals*/,
                        EquivalenceMember* member, void* argument) {
    auto* seen = static_cast<List**>(argument);
    if (!is_cast_key(member->em_expr) || list_member_ptr(*seen, member))
        return false;
    *seen = lappend(*seen, member);
    return true;
}

} // namespace

List* derive_clauses(PlannerInfo* root, RelOptInfo* relation, const List* clauses) {
    List* derived = NIL;
    ListCell* cell = nullptr;
    foreach (cell, clauses) {
        const auto* source = lfirst_node(RestrictInfo, cell);
        ListCell* implied = nullptr;
        foreach (implied, source->pseudoconstant ? NIL : conditions_implied_by(root, relation, source)) {
            RestrictInfo* clause = make_simple_restrictinfo(root, static_cast<Expr*>(lfirst(implied)));
            // Row security holds it back as it does its source, unless it can reveal nothing of a row.
            clause->security_level = source->security_level;
            clause->leakproof = !contain_leaked_vars(static_cast<Node*>(lfirst(implied)));
            if (!restriction_is_securely_promotable(clause, relation))
                continue;
            estimate_like_range(clause);
            derived = lappend(derived, clause);
        }
    }
    return derived;
}

List* derive_join_clauses(PlannerInfo* root, RelOptInfo* relation) {
    List* sources = NIL;
    ListCell* cell = nullptr;
    foreach (cell, relation->joininfo) {
        if (join_clause_is_movable_to(lfirst_node(RestrictInfo, cell), relation))
            sources = lappend(sources, lfirst(cell));
    }
    // Each call gives the equalities of one column.
    List* seen = NIL;
    for (int count = -1; relation->has_eclass_joins && count < list_length(seen);) {
        count = list_length(seen);
        sources = list_concat(sources, generate_implied_equalities_for_column(root, relation, is_unseen_cast_key, &seen,
                                                                              relation->lateral_referencers));
    }
    return derive_clauses(root, relation, sources);
}

} // namespace mssql_locks
