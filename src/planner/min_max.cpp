#include "mssql_locks/planner/min_max.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/planner/demand.hpp"
#include "mssql_locks/planner/exposure.hpp"

namespace mssql_locks {

// The plan exists only if an ordered path has survived in its own subquery, so no seek would pass less.
void keep_min_max_path(PlannerInfo* root) {
    ListCell* cell = nullptr;
    foreach (cell, root->upper_rels[UPPERREL_GROUP_AGG]) {
        auto* aggregate = lfirst_node(RelOptInfo, cell);
        if (aggregate->fdw_private != nullptr || aggregate->pathlist == NIL ||
            !IsA(linitial(aggregate->pathlist), MinMaxAggPath))
            continue;
        aggregate->fdw_private = make_in_context<MinMaxAggPath>(*linitial_node(MinMaxAggPath, aggregate->pathlist));
        aggregate->amflags |= kKeepsMinMax;
    }
}

void prefer_min_max_path(RelOptInfo* aggregate) {
    if ((aggregate->amflags & kKeepsMinMax) == 0)
        return;
    auto* kept = static_cast<Path*>(aggregate->fdw_private);
    if (cost_of(kept) <= cost_of(static_cast<Path*>(linitial(aggregate->pathlist))) + kWorthOfOrder)
        aggregate->pathlist = list_make1(kept);
}

} // namespace mssql_locks
