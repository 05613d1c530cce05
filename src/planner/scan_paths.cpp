#include "mssql_locks/planner/scan_paths.hpp"

#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/planner/bitmap_paths.hpp"
#include "mssql_locks/planner/derived_clauses.hpp"
#include "mssql_locks/planner/exposure.hpp"
#include "mssql_locks/planner/hinted_paths.hpp"
#include "mssql_locks/planner/implied_lists.hpp"
#include "mssql_locks/planner/index_paths.hpp"
#include "mssql_locks/planner/locking_path.hpp"
#include "mssql_locks/planner/path_choice.hpp"

extern "C" {
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
}

namespace mssql_locks {

namespace {

// Row counts are never estimated below one. With this much more, a path that reads an all but empty table does not
// seem as good as a probe, which PostgreSQL would then discard.
constexpr double kHairMore = 0.001;

class PathFinder {
public:
    PathFinder(PlannerInfo* root, RelOptInfo* relation) : root_(root), relation_(relation) {}

    Candidates& candidates() { return candidates_; }

    void add_sample() {
        candidates_.push_back({create_samplescan_path(root_, relation_, relation_->lateral_relids), {}});
    }
    void add_table() {
        candidates_.push_back({create_seqscan_path(root_, relation_, relation_->lateral_relids, 0), {}});
    }

    // Returns whether the statement has WHERE CURRENT OF, which no other path can answer.
    bool add_row_ids() {
        create_tidscan_paths(root_, relation_);
        ListCell* cell = nullptr;
        foreach (cell, std::exchange(relation_->pathlist, NIL)) {
            if (IsA(lfirst(cell), TidRangePath)) {
                auto* range = lfirst_node(TidRangePath, cell);
                const Selectivity share = clauselist_selectivity(
                    root_, range->tidrangequals, static_cast<int>(relation_->relid), JOIN_INNER, nullptr);
                candidates_.push_back({&range->path, {Extent::Seek, share, range->tidrangequals, 0, false}});
            }
            if (!IsA(lfirst(cell), TidPath))
                continue;
            auto* path = lfirst_node(TidPath, cell);
            candidates_.push_back({&path->path, {Extent::OneRow, 0}});
            if (IsA(linitial_node(RestrictInfo, path->tidquals)->clause, CurrentOfExpr))
                return true;
        }
        return false;
    }

    void add_indexes(List* indexes, bool must_intersect) {
        if (indexes == NIL)
            return;
        List* derived = derive_clauses(root_, relation_, relation_->baserestrictinfo);
        List* derived_joins = derive_join_clauses(root_, relation_);
        List* paths = list_concat(find_index_paths(root_, relation_, indexes, derived),
                                  probes_by(derived_joins, indexes, derived));

        BitmapBuilder bitmaps(root_, relation_, indexes, list_concat_copy(derived, relation_->baserestrictinfo));
        ListCell* cell = nullptr;
        foreach (cell, paths) {
            const Candidate candidate = candidate_of(root_, lfirst_node(IndexPath, cell));
            bitmaps.add_index(candidate);
            if (gives_rows(lfirst_node(IndexPath, cell)))
                candidates_.push_back(candidate);
        }
        foreach (cell, relation_->baserestrictinfo) {
            if (!is_sought_as_list(lfirst_node(RestrictInfo, cell)))
                bitmaps.add_alternatives(lfirst_node(RestrictInfo, cell));
        }
        foreach (cell, relation_->joininfo) {
            if (restriction_is_or_clause(lfirst_node(RestrictInfo, cell)) &&
                join_clause_is_movable_to(lfirst_node(RestrictInfo, cell), relation_))
                bitmaps.add_alternatives(lfirst_node(RestrictInfo, cell));
        }
        foreach (cell, list_concat(derived_joins, derived))
            bitmaps.add_alternatives(lfirst_node(RestrictInfo, cell));
        bitmaps.offer(candidates_, must_intersect);
    }

    // A hint that names an index picks it whether or not it can seek.
    void add_hinted(const PathWishes& wishes) {
        List* indexes = wishes.usable_indexes(relation_);
        add_indexes(indexes, wishes.names_several());
        for (std::size_t i = 0, count = wishes.forces_scan() ? candidates_.size() : 0; i < count; ++i) {
            if (const Path* path = candidates_[i].path;
                IsA(path, IndexPath) && path->pathkeys != NIL && stands_alone(path))
                add_whole_index(castNode(IndexPath, path)->indexinfo, castNode(IndexPath, path));
        }
        if (wishes.names_indexes() && list_length(indexes) == 1 && !can_meet(wishes))
            add_whole_index(linitial_node(IndexOptInfo, indexes), nullptr);
        if (wishes.names_indexes() && !can_meet(wishes))
            add_indexes(relation_->indexlist, false);
    }

private:
    // PostgreSQL takes every clause that it is given, so those of each outer table need a search of their own.
    List* probes_by(const List* derived_joins, List* indexes, List* derived) const {
        List* probes = NIL;
        List* done = NIL;
        ListCell* first = nullptr;
        foreach (first, derived_joins) {
            if (list_member_ptr(done, lfirst(first)))
                continue;
            List* group = NIL;
            ListCell* cell = nullptr;
            foreach (cell, derived_joins) {
                if (bms_equal(lfirst_node(RestrictInfo, cell)->clause_relids,
                              lfirst_node(RestrictInfo, first)->clause_relids))
                    group = lappend(group, lfirst(cell));
            }
            done = list_concat(done, group);
            foreach (cell, find_index_paths(root_, relation_, indexes, list_concat_copy(group, derived))) {
                if (uses_any(lfirst_node(IndexPath, cell), group))
                    probes = lappend(probes, lfirst(cell));
            }
        }
        return probes;
    }

    // Whether an index scan seeks on the list that the clause implies, so that its branches need no bitmaps.
    bool is_sought_as_list(const RestrictInfo* clause) const {
        const List* implied = is_orclause(clause->clause) ? list_implied_by(castNode(BoolExpr, clause->clause)) : NIL;
        return implied != NIL && std::any_of(candidates_.begin(), candidates_.end(), [&](const Candidate& candidate) {
                   ListCell* cell = nullptr;
                   foreach (cell, candidate.reach.conditions) {
                       if (IsA(lfirst(cell), RestrictInfo) &&
                           (lfirst(cell) == clause ||
                            equal(lfirst_node(RestrictInfo, cell)->clause, linitial(implied))))
                           return stands_alone(candidate.path);
                   }
                   return false;
               });
    }

    void add_whole_index(IndexOptInfo* index, const IndexPath* model) {
        if (index->relam == BTREE_AM_OID && (index->indpred == NIL || index->predOK))
            candidates_.push_back(candidate_of(root_, make_whole_index_path(root_, index, model)));
    }

    bool can_meet(const PathWishes& wishes) const {
        return std::any_of(candidates_.begin(), candidates_.end(), [&](const Candidate& candidate) {
            return stands_alone(candidate.path) && wishes.are_met_by(candidate);
        });
    }

    PlannerInfo* root_;
    RelOptInfo* relation_;
    Candidates candidates_;
};

uint32 marks_for(const Candidate& candidate, const Candidates& all) {
    const bool is_narrowest_probe = std::all_of(all.begin(), all.end(), [&](const Candidate& other) {
        return !stands_alone(other.path) || passes_less(candidate.reach, other.reach);
    });
    uint32 marks = candidate.misses_hint ? uint32{kMissesHint} : 0;
    if (candidate.reach.extent == Extent::Scan)
        marks |= kScansTable;
    else if (candidate.reach.extent == Extent::Seek && !is_narrowest_probe)
        marks |= kSeeksWidely;
    return marks;
}

Path* make_marked_path(Path* native, const TableUse& use, uint32 marks) {
    Path* path = make_locking_path(native, use);
    castNode(CustomPath, path)->flags |= marks;
    return path;
}

void offer_parallel_scan(PlannerInfo* root, RelOptInfo* relation, const TableUse& use, uint32 marks) {
    if (!relation->consider_parallel || relation->lateral_relids != nullptr)
        return;
    if (const int workers = compute_parallel_worker(relation, relation->pages, -1, max_parallel_workers_per_gather);
        workers > 0)
        add_partial_path(relation, make_marked_path(create_seqscan_path(root, relation, nullptr, workers), use, marks));
}

void offer(PlannerInfo* root, RelOptInfo* relation, const Candidates& candidates, const TableUse& use,
           uint32 shared_marks) {
    const bool has_probes = std::any_of(candidates.begin(), candidates.end(),
                                        [](const Candidate& candidate) { return !stands_alone(candidate.path); });
    for (const Candidate& candidate : candidates) {
        const uint32 marks = shared_marks | marks_for(candidate, candidates);
        Path* path = make_marked_path(candidate.path, use, marks);
        path->parent = relation;
        path->rows += has_probes && stands_alone(path) ? kHairMore : 0;
        add_path(relation, path);
        if (candidate.path->pathtype == T_SeqScan)
            offer_parallel_scan(root, relation, use, marks);
    }
}

bool locks_to_change(const TableUse& use) {
    return use.is_target || use.row_mark != LCS_NONE || use.hints.has_any({Hint::UpdLock, Hint::XLock});
}

} // namespace

void set_locking_paths(PlannerInfo* root, RelOptInfo* relation, const RangeTblEntry* entry, const TableUse& use) {
    relation->pathlist = relation->partial_pathlist = NIL;
    // Another library may have added an index since.
    postpone_index_paths(relation);
    const std::optional<PathWishes> wishes =
        path_hints_of(entry) != nullptr ? std::optional(PathWishes(entry)) : std::nullopt;

    PathFinder finder(root, relation);
    if (entry->tablesample != nullptr) {
        finder.add_sample();
    } else if (!finder.add_row_ids()) {
        finder.add_table();
        if (wishes)
            finder.add_hinted(*wishes);
        else
            finder.add_indexes(relation->indexlist, false);
    }
    Candidates& candidates = finder.candidates();
    for (Candidate& candidate : candidates)
        candidate.misses_hint = wishes && !wishes->are_met_by(candidate);
    remove_wide_paths(root, relation, entry->relid, use.hints.has(Hint::ReadPast) || use.wait_policy == LockWaitSkip,
                      candidates);
    offer(root, relation, candidates, use,
          locks_to_change(use) || (wishes && wishes->forces_seek()) ? uint32{kIsWorthProbing} : 0);
}

} // namespace mssql_locks
