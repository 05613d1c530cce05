#include "mssql_locks/planner/join_paths.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/planner/demand.hpp"
#include "mssql_locks/planner/exposure.hpp"
#include "mssql_locks/planner/guessed_sizes.hpp"

extern "C" {
#include "optimizer/cost.h"
#include "optimizer/geqo.h"
#include "optimizer/pathnode.h"
}

namespace mssql_locks {

namespace {

// Probes that are more than both of these would pass most of the table anyway, and only be slower.
constexpr double kFewProbes = 100;
constexpr double kFewProbesPerRow = 0.25;
constexpr double kMostGuessedProbes = 50000;

struct Favourite {
    Path* path;
    Exposure exposure;
};

// PostgreSQL frees a path as soon as it sees a cheaper one. So it is only ever given copies of these.
using Favourites = ContextArray<Favourite>;

// Only a join of foreign tables has other uses for the field.
Favourites& favourites_of(RelOptInfo* join) {
    if (join->fdw_private == nullptr)
        join->fdw_private = make_in_context<Favourites>();
    return *static_cast<Favourites*>(join->fdw_private);
}

// Null for a path of another kind.
Path* copy_join_path(const Path* path) {
    const std::size_t size = IsA(path, NestPath)    ? sizeof(NestPath)
                             : IsA(path, MergePath) ? sizeof(MergePath)
                             : IsA(path, HashPath)  ? sizeof(HashPath)
                                                    : 0;
    return size == 0 ? nullptr : static_cast<Path*>(memcpy(palloc(size), path, size));
}

// The list is in order of cost.
const Path* cheapest_standing_alone(const List* paths) {
    ListCell* cell = nullptr;
    foreach (cell, paths) {
        if (static_cast<const Path*>(lfirst(cell))->param_info == nullptr)
            return static_cast<const Path*>(lfirst(cell));
    }
    return nullptr;
}

class JoinJudge {
public:
    JoinJudge(PlannerInfo* root, const JoinSplit& split)
        : root_(root), split_(split), demand_(root, split.join), favourites_(favourites_of(split.join)) {}

    // If the two sides expose less than the join's cheapest path does, their paths have lost to it for cost alone.
    void favour_best_of_split() {
        RelOptInfo* join = split_.join;
        const Path* cheapest = cheapest_standing_alone(join->pathlist);
        if (cheapest == nullptr)
            return;
        favour(cheapest);
        if (!(exposure_of(split_.outer->cheapest_total_path) + exposure_of(split_.inner->cheapest_total_path) <
              exposure_of(cheapest)))
            return;
        List* paths = std::exchange(join->pathlist, NIL);
        join->amflags |= kIsBeingRejoined;
        add_paths_to_joinrel(root_, join, split_.outer, split_.inner, split_.type, split_.details->sjinfo,
                             split_.details->restrictlist);
        join->amflags &= ~uint32{kIsBeingRejoined};
        if (const Path* best = cheapest_standing_alone(std::exchange(join->pathlist, paths)))
            favour(best);
    }

    void favour_probes() {
        const JoinType type = split_.type;
        if (!IS_SIMPLE_REL(split_.inner) || !(type == JOIN_INNER || type == JOIN_LEFT || type == JOIN_SEMI ||
                                              type == JOIN_ANTI || type == JOIN_UNIQUE_OUTER))
            return;
        const Exposure unprobed = exposure_of(split_.inner->cheapest_total_path);
        ListCell* cell = nullptr;
        foreach (cell, split_.inner->pathlist) {
            auto* probe = static_cast<Path*>(lfirst(cell));
            if (probe->param_info != nullptr && bms_is_subset(PATH_REQ_OUTER(probe), split_.outer->relids) &&
                exposure_of(probe) < unprobed)
                favour_loops_over(probe);
        }
    }

    void remove_displaced_paths() {
        RelOptInfo* join = split_.join;
        for (List** paths : {&join->pathlist, &join->partial_pathlist}) {
            ListCell* cell = nullptr;
            foreach (cell, *paths) {
                auto* path = static_cast<Path*>(lfirst(cell));
                if (path->param_info == nullptr && is_displaced({path, exposure_of(path)}))
                    *paths = foreach_delete_current(*paths, cell);
            }
        }
        for (const Favourite& favourite : favourites_) {
            if (!is_displaced(favourite))
                add_path(join, copy_join_path(favourite.path));
        }
    }

private:
    void favour_loops_over(Path* probe) {
        RelOptInfo* outer = split_.outer;
        if (split_.type == JOIN_UNIQUE_OUTER) {
            if (UniquePath* distinct =
                    create_unique_path(root_, outer, outer->cheapest_total_path, split_.details->sjinfo))
                favour_loop(&distinct->path, probe, JOIN_INNER);
            return;
        }
        ListCell* cell = nullptr;
        foreach (cell, outer->pathlist)
            favour_loop(static_cast<Path*>(lfirst(cell)), probe, split_.type);
    }

    void favour_loop(Path* outer, Path* probe, JoinType type) {
        if (outer->param_info != nullptr)
            return;
        JoinCostWorkspace costs;
        initial_cost_nestloop(root_, &costs, type, outer, probe, split_.details);
        Path* loop = &create_nestloop_path(root_, split_.join, type, &costs, split_.details, outer, probe,
                                           split_.details->restrictlist,
                                           build_join_pathkeys(root_, split_.join, type, outer->pathkeys), nullptr)
                          ->jpath.path;
        if (is_worth_probing(probe, outer->rows * demand_.share_read(loop)))
            favour(loop);
    }

    // A table that was empty at its last ANALYZE may have any size by now.
    bool is_worth_probing(const Path* probe, double probes) const {
        const RelOptInfo* inner = split_.inner;
        return probes <= std::max(kFewProbes, inner->tuples * kFewProbesPerRow) || inner->tuples < 1 ||
               (marks_of(probe) & kIsWorthProbing) != 0 ||
               ((split_.outer->amflags & kHasGuessedSize) != 0 && probes <= kMostGuessedProbes);
    }

    void favour(const Path* path) {
        const Exposure exposure = exposure_of(path);
        const auto is_as_good = [](const Path* a, const Exposure& of_a, const Path* b, const Exposure& of_b) {
            return !(of_b < of_a) && cost_of(a) <= cost_of(b) && pathkeys_contained_in(b->pathkeys, a->pathkeys);
        };
        if (std::any_of(favourites_.begin(), favourites_.end(),
                        [&](const Favourite& old) { return is_as_good(old.path, old.exposure, path, exposure); }))
            return;
        Path* copy = copy_join_path(path);
        if (copy == nullptr)
            return;
        const Favourite* end = std::remove_if(favourites_.begin(), favourites_.end(), [&](const Favourite& old) {
            return is_as_good(path, exposure, old.path, old.exposure);
        });
        favourites_.truncate(end - favourites_.begin());
        favourites_.push_back({copy, exposure});
    }

    bool is_displaced(const Favourite& loser) const {
        return std::any_of(favourites_.begin(), favourites_.end(), [&](const Favourite& winner) {
            return winner.exposure < loser.exposure &&
                   (winner.exposure.missed_hints < loser.exposure.missed_hints ||
                    demand_.can_afford(winner.path, loser.path, worth_of_probes(split_.join)));
        });
    }

    PlannerInfo* root_;
    const JoinSplit& split_;
    Demand demand_;
    Favourites& favourites_;
};

bool may_push_joins_down(const PlannerInfo* root) {
    return std::count_if(root->simple_rel_array, root->simple_rel_array + root->simple_rel_array_size,
                         [](const RelOptInfo* it) { return it != nullptr && it->fdwroutine != nullptr; }) > 1;
}

} // namespace

void prefer_probes(PlannerInfo* root, const JoinSplit& split) {
    RelOptInfo* join = split.join;
    join->amflags |= (split.outer->amflags | split.inner->amflags) & (kHasLockingScans | kHasGuessedSize);
    if ((join->amflags & (kHasLockingScans | kIsBeingRejoined)) != kHasLockingScans ||
        join->reloptkind != RELOPT_JOINREL || join->lateral_relids != nullptr || join->fdwroutine != nullptr)
        return;
    JoinJudge judge(root, split);
    judge.favour_best_of_split();
    judge.favour_probes();
    judge.remove_displaced_paths();
}

// Before 17, PostgreSQL keeps quiet about a join that has a condition on no table, such as "$1 IS NULL", because a scan
// that took the join's place would lose it. Ours are ordinary joins. The search has no other use for the flag.
RelOptInfo* search_joins(join_search_hook_type search, PlannerInfo* root, int levels, List* relations, bool is_alone) {
    const bool hides_gates = root->hasPseudoConstantQuals && is_alone && !may_push_joins_down(root);
    if (hides_gates)
        root->hasPseudoConstantQuals = false;
    if (search == nullptr)
        search = enable_geqo && levels >= geqo_threshold ? geqo : standard_join_search;
    RelOptInfo* all = search(root, levels, relations);
    if (hides_gates)
        root->hasPseudoConstantQuals = true;
    return all;
}

} // namespace mssql_locks
