#include "mssql_locks/planner/reach.hpp"

#include <cmath>

extern "C" {
#include "optimizer/optimizer.h"
#include "utils/selfuncs.h"
}

namespace mssql_locks {

namespace {

// An estimate counts as smaller if it is by this factor.
constexpr double kClearlyLess = 2;

enum class Bound : std::uint8_t { None, Range, Values, Value };

// PostgreSQL looks for min(x) as "x IS NOT NULL ORDER BY x LIMIT 1", and gives the result this name.
bool is_added_for_min_max(const PlannerInfo* root, const NullTest* test) {
    if (root->limit_tuples != 1 || list_length(root->processed_tlist) != 1)
        return false;
    const auto* target = linitial_node(TargetEntry, root->processed_tlist);
    return test->location < 0 && target->resname != nullptr && strcmp(target->resname, "agg_target") == 0;
}

Bound bound_by(const PlannerInfo* root, const IndexOptInfo* index, const IndexClause* clause) {
    const Expr* test = linitial_node(RestrictInfo, clause->indexquals)->clause;
    const auto is_equality = [&](Oid operation) {
        return get_op_opfamily_strategy(operation, index->opfamily[clause->indexcol]) == BTEqualStrategyNumber;
    };
    switch (nodeTag(test)) {
    case T_OpExpr:
        return is_equality(castNode(OpExpr, test)->opno) ? Bound::Value : Bound::Range;
    case T_ScalarArrayOpExpr:
        return is_equality(castNode(ScalarArrayOpExpr, test)->opno) ? Bound::Values : Bound::Range;
    case T_NullTest:
        if (castNode(NullTest, test)->nulltesttype == IS_NULL)
            return Bound::Values;
        return is_added_for_min_max(root, castNode(NullTest, test)) ? Bound::None : Bound::Range;
    default:
        return Bound::Range;
    }
}

// A restriction stands for the part of the predicate that repeats it, so that other indexes can be compared.
List* conditions_of_predicate(const IndexOptInfo* index) {
    List* conditions = NIL;
    ListCell* part = nullptr;
    foreach (part, index->indpred) {
        void* condition = lfirst(part);
        ListCell* cell = nullptr;
        foreach (cell, index->rel->baserestrictinfo) {
            if (equal(lfirst_node(RestrictInfo, cell)->clause, lfirst(part)))
                condition = lfirst(cell);
        }
        conditions = lappend(conditions, condition);
    }
    return conditions;
}

void narrow_by_btree(PlannerInfo* root, const IndexPath* path, Reach& reach) {
    IndexOptInfo* index = path->indexinfo;
    List* used = clauses_sought_on(root, path);
    int equal_columns = 0;
    int single_columns = 0;
    ListCell* cell = nullptr;
    foreach (cell, used) {
        const auto* clause = lfirst_node(IndexClause, cell);
        const Bound bound = bound_by(root, index, clause);
        reach.conditions = list_append_unique_ptr(reach.conditions, clause->rinfo);
        reach.key_columns = clause->indexcol + 1;
        equal_columns += bound >= Bound::Values && clause->indexcol == equal_columns ? 1 : 0;
        single_columns += bound == Bound::Value && clause->indexcol == single_columns ? 1 : 0;
    }
    if (index->unique && single_columns == index->nkeycolumns)
        reach.extent = Extent::OneRow;
    // Of a table with one row or none, every condition seems to select all.
    if (index->rel->tuples < 2 && used != NIL)
        reach.share =
            std::pow(DEFAULT_EQ_SEL, equal_columns) * std::pow(DEFAULT_INEQ_SEL, reach.key_columns - equal_columns);
    else if (list_length(used) < list_length(path->indexclauses))
        reach.share =
            clauselist_selectivity(root, add_predicate_to_index_quals(index, get_quals_from_indexclauses(used)),
                                   static_cast<int>(index->rel->relid), JOIN_INNER, nullptr);
}

} // namespace

List* clauses_sought_on(const PlannerInfo* root, const IndexPath* path) {
    List* used = NIL;
    int equal_columns = 0;
    ListCell* cell = nullptr;
    foreach (cell, path->indexclauses) {
        auto* clause = lfirst_node(IndexClause, cell);
        const Bound bound = clause->indexcol <= equal_columns ? bound_by(root, path->indexinfo, clause) : Bound::None;
        if (bound != Bound::None)
            used = lappend(used, clause);
        equal_columns += bound >= Bound::Values && clause->indexcol == equal_columns ? 1 : 0;
    }
    return used;
}

Reach reach_of(PlannerInfo* root, const IndexPath* path) {
    const IndexOptInfo* index = path->indexinfo;
    Reach reach{Extent::Seek, path->indexselectivity, conditions_of_predicate(index), 0, index->relam == BTREE_AM_OID};
    if (reach.is_btree) {
        narrow_by_btree(root, path, reach);
    } else {
        ListCell* cell = nullptr;
        foreach (cell, path->indexclauses)
            reach.conditions = list_append_unique_ptr(reach.conditions, lfirst_node(IndexClause, cell)->rinfo);
    }
    if (reach.conditions == NIL)
        reach.extent = Extent::Scan;
    return reach;
}

Reach reach_of_both(const Reach& a, const Reach& b) {
    return {
        std::min(a.extent, b.extent),           a.share * b.share,        list_union_ptr(a.conditions, b.conditions),
        std::max(a.key_columns, b.key_columns), a.is_btree && b.is_btree, a.branches + b.branches};
}

Reach reach_of_either(const Reach& a, const Reach& b) {
    return {std::max({a.extent, b.extent, Extent::Seek}),
            std::min(a.share + b.share, 1.0),
            list_difference_ptr(a.conditions, list_difference_ptr(a.conditions, b.conditions)),
            std::min(a.key_columns, b.key_columns),
            a.is_btree && b.is_btree,
            a.branches + b.branches};
}

bool is_within(const Reach& a, const Reach& b) {
    ListCell* cell = nullptr;
    foreach (cell, b.conditions) {
        if (!list_member_ptr(a.conditions, lfirst(cell)))
            return false;
    }
    return true;
}

bool passes_less(const Reach& a, const Reach& b) {
    if (a.extent != Extent::Seek || b.extent != Extent::Seek)
        return a.extent < b.extent;
    // Other kinds of index may offer rows that fail their conditions.
    if (b.is_btree && is_within(b, a))
        return false;
    return (a.is_btree && is_within(a, b)) || a.share * kClearlyLess < b.share;
}

} // namespace mssql_locks
