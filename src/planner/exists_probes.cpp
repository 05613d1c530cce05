#include "mssql_locks/planner/exists_probes.hpp"

#include "mssql_locks/planner/exposure.hpp"
#include "mssql_locks/planner/guessed_sizes.hpp"

extern "C" {
#include "optimizer/cost.h"
#include "optimizer/pathnode.h"
}

namespace mssql_locks {

namespace {

Exposure exposure_of_subplan(const PlannerInfo* root, const SubPlan* subplan) {
    auto* own_root = static_cast<PlannerInfo*>(list_nth(root->glob->subroots, subplan->plan_id - 1));
    return exposure_of(fetch_upper_rel(own_root, UPPERREL_FINAL, nullptr)->cheapest_total_path);
}

// The second alternative's cost is used for that choice and for nothing else, so it reaches no plan.
void weigh(const PlannerInfo* root, const AlternativeSubPlan* alternatives, Cost worth) {
    const auto* probe = linitial_node(SubPlan, alternatives->subplans);
    auto* hashed = llast_node(SubPlan, alternatives->subplans);
    const Exposure probing = exposure_of_subplan(root, probe);
    const Exposure hashing = exposure_of_subplan(root, hashed);
    if (probing.missed_hints < hashing.missed_hints)
        hashed->startup_cost = disable_cost;
    else if (Exposure{} < hashing && !(hashing < probing) && probing.scans == 0)
        hashed->startup_cost =
            std::max(hashed->startup_cost, planner_subplan_get_plan(root, hashed)->total_cost + worth);
}

struct Search {
    const PlannerInfo* root;
    Cost worth;
};

bool visit(Node* node, Search* search) {
    if (node == nullptr)
        return false;
    if (IsA(node, RestrictInfo))
        return visit(reinterpret_cast<Node*>(castNode(RestrictInfo, node)->clause), search);
    if (IsA(node, AlternativeSubPlan))
        weigh(search->root, castNode(AlternativeSubPlan, node), search->worth);
    return expression_tree_walker(node, compat::walker(visit), search);
}

} // namespace

void prefer_exists_probes(PlannerInfo* root, const RelOptInfo* relation) {
    if (likely(!root->hasAlternativeSubPlans))
        return;
    Search search{root, worth_of_probes(relation)};
    for (List* expressions : {relation->baserestrictinfo, relation->joininfo, root->processed_tlist})
        visit(reinterpret_cast<Node*>(expressions), &search);
}

} // namespace mssql_locks
