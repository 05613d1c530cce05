#include "mssql_locks/planner/path_choice.hpp"

#include "mssql_locks/planner/bitmap_paths.hpp"
#include "mssql_locks/planner/demand.hpp"
#include "mssql_locks/planner/hinted_paths.hpp"

extern "C" {
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
}

namespace mssql_locks {

namespace {

class Judge {
public:
    Judge(const PlannerInfo* root, const RelOptInfo* relation, Oid table, bool is_queue)
        : demand_(root, relation), clustered_(clustered_index_of(table)), is_queue_(is_queue && demand_.stops_early()),
          is_partition_(IS_OTHER_REL(relation)) {}

    bool displaces(const Candidate& winner, const Candidate& loser) const {
        // A partitioned table can be probed only in a way that all its partitions offer.
        const bool is_alike = winner.path->param_info == loser.path->param_info;
        if (!is_alike && (is_partition_ || !bms_is_subset(PATH_REQ_OUTER(winner.path), PATH_REQ_OUTER(loser.path))))
            return false;
        if (winner.misses_hint != loser.misses_hint)
            return loser.misses_hint;
        const std::optional<Cost> worth = worth_of(winner, loser, is_alike);
        // PostgreSQL charges each branch of an OR for reading the index afresh, though a long list reads the same
        // pages.
        const Cost overcharge = 2 * random_page_cost * (winner.reach.branches - 1);
        return worth && demand_.can_afford(winner.path, loser.path, *worth + overcharge);
    }

private:
    // Nothing if the first is no better.
    std::optional<Cost> worth_of(const Candidate& a, const Candidate& b, bool is_alike) const {
        const bool a_is_in_order = demand_.is_in_order(a.path);
        const bool b_is_in_order = demand_.is_in_order(b.path);
        // A sort would lock every row that it is given, and leave none for the queue's other workers.
        if (is_queue_ && is_alike && a_is_in_order != b_is_in_order &&
            std::min(a.reach.extent, b.reach.extent) != Extent::OneRow)
            return a_is_in_order ? std::optional(kWorthOfOrder) : std::nullopt;
        if (passes_less(a.reach, b.reach))
            return b_is_in_order                  ? kWorthOfSeek - kWorthOfOrder
                   : seeks_in_place_of_scan(a, b) ? disable_cost / 2
                                                  : kWorthOfSeek;
        if (!is_alike || !is_within(a.reach, b.reach) || passes_less(b.reach, a.reach))
            return std::nullopt;
        if (a_is_in_order && !b_is_in_order)
            return kWorthOfOrder;
        if (IsA(a.path, IndexPath) && IsA(b.path, BitmapHeapPath))
            return kWorthOfIndexScan;
        return std::nullopt;
    }

    // The clustered index is the table, so a seek on it is never worse than a scan, unless a setting forbids it.
    bool seeks_in_place_of_scan(const Candidate& seek, const Candidate& scan) const {
        return scan.reach.extent == Extent::Scan && list_length(seek.indexes) == 1 &&
               linitial_oid(seek.indexes) == clustered_;
    }

    Demand demand_;
    Oid clustered_;
    bool is_queue_;
    bool is_partition_;
};

} // namespace

// One at a time, so that two paths never remove each other.
void remove_wide_paths(const PlannerInfo* root, const RelOptInfo* relation, Oid table, bool is_queue,
                       Candidates& candidates) {
    const Judge judge(root, relation, table, is_queue);
    // The widest go first, while all that could displace them are still there.
    std::sort(candidates.begin(), candidates.end(), [](const Candidate& a, const Candidate& b) {
        return std::tuple(a.reach.extent, a.reach.share, cost_of(a.path)) <
               std::tuple(b.reach.extent, b.reach.share, cost_of(b.path));
    });
    for (std::size_t position = candidates.size(); position-- > 0;) {
        Candidate* loser = &candidates[position];
        if (std::none_of(candidates.begin(), candidates.end(),
                         [&](const Candidate& winner) { return &winner != loser && judge.displaces(winner, *loser); }))
            continue;
        std::copy(loser + 1, candidates.end(), loser);
        candidates.truncate(candidates.size() - 1);
    }
}

} // namespace mssql_locks
