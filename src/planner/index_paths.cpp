#include "mssql_locks/planner/index_paths.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/planner/reach.hpp"

extern "C" {
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
}

namespace mssql_locks {

namespace {

struct Search {
    List* required = NIL; // if there are any, a path must use one of these clauses
    List* found = NIL;
};

// An index that claims to offer no kind of scan. PostgreSQL still builds its paths, and shows each to the estimator.
struct MutedIndex {
    IndexOptInfo info;
    amcostestimate_function estimate;
    bool gives_rows;
    bool gives_bitmap;
    bool searches_lists;
    Search* search;
};

MutedIndex* muted(IndexOptInfo* index) {
    return reinterpret_cast<MutedIndex*>(index);
}

// Also one that PostgreSQL has made of an OR.
bool is_list(const IndexClause* clause) {
    return IsA(linitial_node(RestrictInfo, clause->indexquals)->clause, ScalarArrayOpExpr);
}

bool is_list_on(RestrictInfo* restriction, IndexOptInfo* index, int column) {
    if (!IsA(restriction->clause, ScalarArrayOpExpr) || !restriction_is_securely_promotable(restriction, index->rel))
        return false;
    const auto* list = castNode(ScalarArrayOpExpr, restriction->clause);
    const Oid collation = index->indexcollations[column];
    return list->useOr && match_index_to_operand(static_cast<Node*>(linitial(list->args)), column, index) &&
           is_pseudo_constant_clause(static_cast<Node*>(lsecond(list->args))) &&
           (!OidIsValid(collation) || collation == list->inputcollid) &&
           get_op_opfamily_strategy(list->opno, index->opfamily[column]) == BTEqualStrategyNumber;
}

// The clauses stay in the order of their columns, and the list may be another path's too.
void add_index_clause(IndexPath* path, RestrictInfo* restriction, int column) {
    int position = 0;
    ListCell* cell = nullptr;
    foreach (cell, path->indexclauses) {
        const auto* present = lfirst_node(IndexClause, cell);
        if (present->rinfo == restriction)
            return;
        position += present->indexcol <= column ? 1 : 0;
    }
    IndexClause* clause = makeNode(IndexClause);
    clause->rinfo = restriction;
    clause->indexquals = list_make1(restriction);
    clause->indexcol = static_cast<AttrNumber>(column);
    path->indexclauses = list_insert_nth(list_copy(path->indexclauses), position, clause);
}

// Before 17, an ordered path leaves out the IN lists on a B-tree's later columns, since PostgreSQL's own scan would
// lose its order by them. Ours keeps it, and would lock the rows in between.
void seek_on_later_lists(IndexPath* path) {
    IndexOptInfo* index = path->indexinfo;
    ListCell* cell = nullptr;
    foreach (cell, index->indrestrictinfo) {
        for (int column = 1; column < index->nkeycolumns; ++column) {
            if (is_list_on(lfirst_node(RestrictInfo, cell), index, column))
                add_index_clause(path, lfirst_node(RestrictInfo, cell), column);
        }
    }
}

// From 17 on, PostgreSQL seeks on every list, since its own scan passes over the combinations that the index lacks. A
// walk descends for each, so a later column's list is left to the filter where they would outnumber the entries.
void limit_combinations(PlannerInfo* root, IndexPath* path) {
    constexpr double kAlwaysAffordable = 10000;
    const IndexOptInfo* index = path->indexinfo;
    double combinations = 1;
    ListCell* cell = nullptr;
    foreach (cell, clauses_sought_on(root, path)) {
        const auto* clause = lfirst_node(IndexClause, cell);
        if (!is_list(clause))
            continue;
        const auto* list = castNode(ScalarArrayOpExpr, linitial_node(RestrictInfo, clause->indexquals)->clause);
        if (get_op_opfamily_strategy(list->opno, index->opfamily[clause->indexcol]) != BTEqualStrategyNumber)
            continue;
        const double more = combinations * compat::array_length(root, static_cast<Node*>(lsecond(list->args)));
        if (combinations > 1 && more > std::max({index->tuples, combinations, kAlwaysAffordable}))
            path->indexclauses = list_delete_ptr(list_copy(path->indexclauses), lfirst(cell));
        else
            combinations = more;
    }
}

void estimate_and_collect(PlannerInfo* root, IndexPath* path, double loops, Cost* startup, Cost* total,
                          Selectivity* selectivity, double* correlation, double* pages) {
    const MutedIndex* index = muted(path->indexinfo);
    Search* search = index->search;
    if (compat::kSeeksOnEveryList && search != nullptr && index->info.relam == BTREE_AM_OID &&
        list_length(path->indexclauses) > 1)
        limit_combinations(root, path);
    if (search == nullptr || (search->required != NIL && !uses_any(path, search->required))) {
        *startup = *total = *selectivity = *correlation = *pages = 0;
        return;
    }
    if (index->info.relam == BTREE_AM_OID && path->path.pathkeys != NIL)
        seek_on_later_lists(path);
    index->estimate(root, path, loops, startup, total, selectivity, correlation, pages);
    // A walk passes every entry of its range, as in SQL Server, and skips to no column's next value.
    if (compat::kExpectsSkipScans && index->info.relam == BTREE_AM_OID && path->indexclauses != NIL &&
        llast_node(IndexClause, path->indexclauses)->indexcol > 0) {
        IndexPath range = *path;
        range.indexclauses = clauses_sought_on(root, path);
        Selectivity of_range = 0;
        if (list_length(range.indexclauses) < list_length(path->indexclauses))
            index->estimate(root, &range, loops, startup, total, &of_range, correlation, pages);
    }
    search->found = lappend(search->found, path);
}

// PostgreSQL's versions declare the estimator's parameters differently.
template <class To, class From>
To cast_function(From function) {
    return reinterpret_cast<To>(reinterpret_cast<void (*)()>(function));
}

IndexOptInfo* mute(IndexOptInfo* index) {
    const auto ours = cast_function<decltype(index->amcostestimate)>(estimate_and_collect);
    if (index->amcostestimate == ours)
        return index;
    IndexOptInfo* copy =
        &make_in_context<MutedIndex>(*index, cast_function<amcostestimate_function>(index->amcostestimate),
                                     index->amhasgettuple, index->amhasgetbitmap, index->amsearcharray, nullptr)
             ->info;
    copy->amcostestimate = ours;
    copy->amhasgettuple = copy->amhasgetbitmap = copy->amcanparallel = false;
    copy->amsearcharray = true;
    // Only a B-tree has entries that can be locked in place of the row.
    if (copy->relam != BTREE_AM_OID)
        std::fill_n(copy->canreturn, copy->ncolumns, false);
    return copy;
}

// `stand_in` is a copy of the relation, from which PostgreSQL takes the join clauses. The paths are the original's.
void search_index(PlannerInfo* root, RelOptInfo& stand_in, IndexOptInfo* index, List* clauses, Search& search) {
    List* restrictions = std::exchange(index->indrestrictinfo, clauses);
    muted(index)->search = &search;
    stand_in.indexlist = list_make1(index);
    stand_in.baserestrictinfo = NIL;
    create_index_paths(root, &stand_in);
    muted(index)->search = nullptr;
    index->indrestrictinfo = restrictions;
}

// Nearest-neighbour order needs an index scan, in which the lists can only be filters.
IndexPath* without_lists(PlannerInfo* root, const IndexPath* path) {
    List* clauses = NIL;
    ListCell* cell = nullptr;
    foreach (cell, path->indexclauses) {
        if (!is_list(lfirst_node(IndexClause, cell)))
            clauses = lappend(clauses, lfirst(cell));
    }
    Search search;
    muted(path->indexinfo)->search = &search;
    IndexPath* result =
        create_index_path(root, path->indexinfo, clauses, path->indexorderbys, path->indexorderbycols,
                          path->path.pathkeys, path->indexscandir, false, PATH_REQ_OUTER(&path->path), 1, false);
    muted(path->indexinfo)->search = nullptr;
    return result;
}

} // namespace

void postpone_index_paths(RelOptInfo* relation) {
    ListCell* cell = nullptr;
    foreach (cell, relation->indexlist)
        lfirst(cell) = mute(lfirst_node(IndexOptInfo, cell));
}

void add_native_index_paths(PlannerInfo* root, RelOptInfo* relation) {
    postpone_index_paths(relation);
    List* originals = NIL;
    ListCell* cell = nullptr;
    foreach (cell, relation->indexlist) {
        const MutedIndex* index = muted(lfirst_node(IndexOptInfo, cell));
        auto* original = make_in_context<IndexOptInfo>(index->info);
        original->amcostestimate = cast_function<decltype(original->amcostestimate)>(index->estimate);
        original->amhasgettuple = index->gives_rows;
        original->amhasgetbitmap = index->gives_bitmap;
        original->amsearcharray = index->searches_lists;
        originals = lappend(originals, original);
    }
    List* indexes = std::exchange(relation->indexlist, originals);
    create_index_paths(root, relation);
    relation->indexlist = indexes;
}

List* find_index_paths(PlannerInfo* root, RelOptInfo* relation, List* indexes, List* extra_clauses) {
    RelOptInfo stand_in = *relation;
    Search search;
    ListCell* cell = nullptr;
    foreach (cell, indexes) {
        auto* index = lfirst_node(IndexOptInfo, cell);
        search_index(root, stand_in, index, list_concat_copy(extra_clauses, index->indrestrictinfo), search);
    }
    List* filtered = NIL;
    foreach (cell, search.found) {
        const auto* path = lfirst_node(IndexPath, cell);
        if (path->indexorderbys != NIL && !gives_rows(path) && path->indexinfo->amoptionalkey)
            filtered = lappend(filtered, without_lists(root, path));
    }
    return list_concat(search.found, filtered);
}

List* find_branch_paths(PlannerInfo* root, RelOptInfo* relation, List* indexes, List* clauses, List* others) {
    RelOptInfo stand_in = *relation;
    stand_in.joininfo = NIL;
    stand_in.has_eclass_joins = false;
    const bool has_joins = std::exchange(relation->has_eclass_joins, false);
    List* all = list_concat_copy(clauses, others);
    Search search;
    ListCell* cell = nullptr;
    foreach (cell, indexes) {
        auto* index = lfirst_node(IndexOptInfo, cell);
        // A partial index may hold just the rows of this branch.
        const bool suits_branch =
            index->indpred != NIL && !index->predOK && predicate_implied_by(index->indpred, all, false);
        search.required = suits_branch ? NIL : clauses;
        const bool suits_query = std::exchange(index->predOK, index->predOK || suits_branch);
        if (muted(index)->gives_bitmap)
            search_index(root, stand_in, index, all, search);
        index->predOK = suits_query;
    }
    relation->has_eclass_joins = has_joins;
    return search.found;
}

IndexPath* make_whole_index_path(PlannerInfo* root, IndexOptInfo* index, const IndexPath* model) {
    Search search;
    muted(index)->search = &search;
    IndexPath* path = create_index_path(root, index, NIL, NIL, NIL, model != nullptr ? model->path.pathkeys : NIL,
                                        model != nullptr ? model->indexscandir : ForwardScanDirection,
                                        model != nullptr && model->path.pathtype == T_IndexOnlyScan,
                                        index->rel->lateral_relids, 1, false);
    muted(index)->search = nullptr;
    return path;
}

bool gives_rows(const IndexPath* path) {
    const MutedIndex* index = muted(path->indexinfo);
    ListCell* cell = nullptr;
    foreach (cell, path->indexclauses) {
        if (!index->searches_lists && is_list(lfirst_node(IndexClause, cell)))
            return false;
    }
    return index->gives_rows;
}

// A backward path has a forward twin.
bool gives_bitmap(const IndexPath* path) {
    return muted(path->indexinfo)->gives_bitmap && !ScanDirectionIsBackward(path->indexscandir) &&
           (path->indexclauses != NIL || path->indexinfo->indpred != NIL);
}

bool uses_any(const IndexPath* path, const List* clauses) {
    ListCell* cell = nullptr;
    foreach (cell, path->indexclauses) {
        if (list_member_ptr(clauses, lfirst_node(IndexClause, cell)->rinfo))
            return true;
    }
    return false;
}

} // namespace mssql_locks
