#include "mssql_locks/planner/demand.hpp"

extern "C" {
#include "optimizer/cost.h"
#include "optimizer/paths.h"
}

namespace mssql_locks {

namespace {

double rows_wanted(const PlannerInfo* root) {
    const Query* query = root->parse;
    if (query->hasAggs || query->groupClause != NIL || query->groupingSets != NIL || query->hasWindowFuncs)
        return 0;
    if (has_unknown_limit(root))
        return kAssumedLimit;
    // From 1 up it is a number of rows, as for LIMIT and EXISTS.
    return root->tuple_fraction >= 1 ? root->tuple_fraction : std::max(root->limit_tuples, 0.0);
}

} // namespace

bool has_unknown_limit(const PlannerInfo* root) {
    const Query* query = root->parse;
    return root->limit_tuples < 0 && query->limitCount != nullptr && !IsA(query->limitCount, Const);
}

Cost cost_of(const Path* path, double share_read) {
    return path->total_cost - (1 - share_read) * (path->total_cost - path->startup_cost) +
           compat::uncharged_disabled_nodes(path) * disable_cost;
}

Demand::Demand(const PlannerInfo* root, const RelOptInfo* relation)
    : root_(root), wanted_rows_(rows_wanted(root)),
      is_whole_query_(
          bms_is_subset(root->all_baserels, IS_OTHER_REL(relation) ? relation->top_parent_relids : relation->relids)) {}

// An order that only serves grouping changes no lock.
bool Demand::is_in_order(const Path* path) const {
    return root_->query_pathkeys != NIL && (root_->query_pathkeys == root_->sort_pathkeys || stops_early()) &&
           pathkeys_contained_in(root_->query_pathkeys, path->pathkeys);
}

double Demand::least_share_read(const Path* path) const {
    if (!stops_early() || path->param_info != nullptr || (root_->query_pathkeys != NIL && !is_in_order(path)))
        return 1;
    return std::min(wanted_rows_ / std::max(path->rows, 1.0), 1.0);
}

bool Demand::can_afford(const Path* path, const Path* rival, Cost allowance) const {
    return cost_of(path, share_read(path)) <= cost_of(rival, least_share_read(rival)) + allowance;
}

} // namespace mssql_locks
