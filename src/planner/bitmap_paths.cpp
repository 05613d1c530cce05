#include "mssql_locks/planner/bitmap_paths.hpp"

#include "mssql_locks/planner/demand.hpp"
#include "mssql_locks/planner/derived_clauses.hpp"
#include "mssql_locks/planner/index_paths.hpp"

extern "C" {
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/restrictinfo.h"
}

namespace mssql_locks {

namespace {

Cost cost_to_fill(Path* bitmap) {
    Cost cost = 0;
    Selectivity ignored = 0;
    cost_bitmap_tree_node(bitmap, &cost, &ignored);
    return cost;
}

Cost most_cost_of_rows(const Candidate& bitmap) {
    return bitmap.reach.share * bitmap.path->parent->tuples * random_page_cost;
}

bool is_better(const Candidate& a, const Candidate& b) {
    return passes_less(a.reach, b.reach) ||
           (!passes_less(b.reach, a.reach) &&
            cost_to_fill(a.path) + most_cost_of_rows(a) < cost_to_fill(b.path) + most_cost_of_rows(b));
}

List* without_alternatives(const List* clauses) {
    List* result = NIL;
    ListCell* cell = nullptr;
    foreach (cell, clauses) {
        if (!restriction_is_or_clause(lfirst_node(RestrictInfo, cell)))
            result = lappend(result, lfirst(cell));
    }
    return result;
}

// Spares each branch of a long list the indexes that have nothing to do with it.
List* indexes_related_to(const RestrictInfo* clause, const List* indexes, Index relation) {
    Bitmapset* columns = nullptr;
    pull_varattnos(reinterpret_cast<Node*>(clause->clause), relation, &columns);
    const auto may_be_used = [&](int key) {
        return key == 0 || bms_is_member(key - FirstLowInvalidHeapAttributeNumber, columns);
    };
    List* related = NIL;
    ListCell* cell = nullptr;
    foreach (cell, indexes) {
        auto* index = lfirst_node(IndexOptInfo, cell);
        if (index->indpred != NIL || std::any_of(index->indexkeys, index->indexkeys + index->nkeycolumns, may_be_used))
            related = lappend(related, index);
    }
    return related;
}

bool enforces_all(const Path* bitmap, const List* clauses) {
    if (!IsA(bitmap, IndexPath))
        return false;
    int enforced = 0;
    ListCell* cell = nullptr;
    foreach (cell, castNode(IndexPath, bitmap)->indexclauses) {
        const auto* clause = lfirst_node(IndexClause, cell);
        enforced += !clause->lossy && list_member_ptr(clauses, clause->rinfo) ? 1 : 0;
    }
    return enforced == list_length(clauses);
}

// Whether these indexes test all of the conditions, be it only on their entries.
bool test_all(const List* bitmaps, const List* conditions) {
    List* left = list_copy(conditions);
    ListCell* bitmap = nullptr;
    foreach (bitmap, bitmaps) {
        ListCell* cell = nullptr;
        foreach (cell, IsA(lfirst(bitmap), IndexPath) ? lfirst_node(IndexPath, bitmap)->indexclauses : NIL)
            left = list_delete_ptr(left, lfirst_node(IndexClause, cell)->rinfo);
    }
    return left == NIL;
}

// As PostgreSQL reckons it: the rows of the smallest outer table.
double expected_loops(const PlannerInfo* root, Relids outer) {
    double loops = 0;
    for (int id = bms_next_member(outer, -1); id >= 0; id = bms_next_member(outer, id)) {
        const RelOptInfo* other = id < root->simple_rel_array_size ? root->simple_rel_array[id] : nullptr;
        if (other != nullptr && other->rows > 0 && (loops == 0 || other->rows < loops))
            loops = other->rows;
    }
    return std::max(loops, 1.0);
}

} // namespace

BitmapBuilder::BitmapBuilder(PlannerInfo* root, RelOptInfo* relation, List* indexes, List* restrictions)
    : root_(root), relation_(relation), indexes_(indexes), restrictions_(restrictions) {}

void BitmapBuilder::add_index(const Candidate& index_path) {
    if (gives_bitmap(castNode(IndexPath, index_path.path)))
        bitmaps_.push_back({index_path, NIL});
}

void BitmapBuilder::add_alternatives(RestrictInfo* clause) {
    if (const std::optional<Bitmap> united = unite(clause, restrictions_))
        bitmaps_.push_back(*united);
}

std::optional<BitmapBuilder::Bitmap> BitmapBuilder::unite(RestrictInfo* alternatives, List* others) const {
    if (!restriction_is_or_clause(alternatives) || alternatives->pseudoconstant)
        return std::nullopt;
    check_stack_depth();
    others = without_alternatives(others);
    List* indexes = indexes_related_to(alternatives, indexes_, relation_->relid);
    Bitmap united{{nullptr, {}}, list_make1(alternatives)};
    List* branches = NIL;
    ListCell* cell = nullptr;
    foreach (cell, castNode(BoolExpr, alternatives->orclause)->args) {
        CHECK_FOR_INTERRUPTS();
        List* clauses = is_andclause(lfirst(cell)) ? lfirst_node(BoolExpr, cell)->args : list_make1(lfirst(cell));
        const std::optional<Bitmap> branch = serve_branch(indexes, clauses, others);
        if (!branch)
            return std::nullopt;
        united.reach = branches == NIL ? branch->reach : reach_of_either(united.reach, branch->reach);
        united.indexes = list_concat_unique_oid(united.indexes, branch->indexes);
        united.settled = enforces_all(branch->path, clauses) ? united.settled : NIL;
        branches = lappend(branches, branch->path);
    }
    united.path = &create_bitmap_or_path(root_, relation_, branches)->path;
    if (united.reach.extent != Extent::Scan)
        united.reach.conditions = lappend(united.reach.conditions, alternatives);
    return united;
}

std::optional<BitmapBuilder::Bitmap> BitmapBuilder::serve_branch(List* indexes, List* clauses, List* others) const {
    clauses = list_concat(derive_clauses(root_, relation_, clauses), clauses);
    Bitmaps choices;
    ListCell* cell = nullptr;
    foreach (cell, find_branch_paths(root_, relation_, indexes, clauses, others)) {
        if (gives_bitmap(lfirst_node(IndexPath, cell)))
            choices.push_back({candidate_of(root_, lfirst_node(IndexPath, cell)), NIL});
    }
    foreach (cell, clauses) {
        if (!restriction_is_or_clause(lfirst_node(RestrictInfo, cell)))
            continue;
        if (const auto nested = unite(lfirst_node(RestrictInfo, cell), list_concat_copy(clauses, others)))
            choices.push_back(*nested);
    }
    if (choices.empty())
        return std::nullopt;
    return intersect(choices, false);
}

// The best of them, and each other that adds conditions of its own and saves more than it costs.
BitmapBuilder::Bitmap BitmapBuilder::intersect(const Bitmaps& bitmaps, bool at_any_cost) const {
    Bitmap result = *std::min_element(bitmaps.begin(), bitmaps.end(), is_better);
    List* parts = list_make1(result.path);
    for (const Bitmap& next : bitmaps) {
        const bool is_new = !list_member_ptr(parts, next.path) && next.reach.extent != Extent::Scan &&
                            list_length(list_difference_ptr(next.reach.conditions, result.reach.conditions)) ==
                                list_length(next.reach.conditions);
        if (!is_new || (!at_any_cost && cost_to_fill(next.path) >= most_cost_of_rows(result)))
            continue;
        // One side would take no row from the other, though the estimate would count its conditions twice.
        if (!at_any_cost &&
            (test_all(parts, next.reach.conditions) || test_all(list_make1(next.path), result.reach.conditions)))
            continue;
        List* more = lappend(list_copy(parts), next.path);
        Path* both = &create_bitmap_and_path(root_, relation_, more)->path;
        if (!at_any_cost && scan_of(both)->total_cost >= scan_of(result.path)->total_cost)
            continue;
        parts = more;
        result = {{both, reach_of_both(result.reach, next.reach), list_union_oid(result.indexes, next.indexes)},
                  list_concat_copy(result.settled, next.settled)};
    }
    return result;
}

Path* BitmapBuilder::scan_of(Path* bitmap) const {
    Relids outer = PATH_REQ_OUTER(bitmap);
    return &create_bitmap_heap_path(root_, relation_, bitmap, outer, expected_loops(root_, outer), 0)->path;
}

void BitmapBuilder::offer_scan(const Bitmap& bitmap, Candidates& candidates) const {
    Path* scan = scan_of(bitmap.path);
    // PostgreSQL would find out for itself that these need no filter, but by comparing each branch with every other.
    if (bitmap.settled != NIL) {
        scan->parent = make_in_context<RelOptInfo>(*relation_);
        scan->parent->baserestrictinfo = list_difference_ptr(relation_->baserestrictinfo, bitmap.settled);
    }
    candidates.push_back({scan, bitmap.reach, bitmap.indexes});
}

void BitmapBuilder::offer(Candidates& candidates, bool must_intersect) const {
    List* outers = NIL;
    for (const Bitmap& bitmap : bitmaps_) {
        const bool has_index_scan = IsA(bitmap.path, IndexPath) && gives_rows(castNode(IndexPath, bitmap.path));
        if (!has_index_scan || cost_of(bitmap.path) > kWorthOfIndexScan)
            offer_scan(bitmap, candidates);
        if (bitmaps_.size() == 1 || list_member_ptr(outers, bitmap.path->param_info))
            continue;
        outers = lappend(outers, bitmap.path->param_info);
        Bitmaps usable;
        for (const Bitmap& other : bitmaps_) {
            if (bms_is_subset(PATH_REQ_OUTER(other.path), PATH_REQ_OUTER(bitmap.path)))
                usable.push_back(other);
        }
        const Bitmap all = intersect(usable, must_intersect);
        if (IsA(all.path, BitmapAndPath) && all.path->param_info == bitmap.path->param_info)
            offer_scan(all, candidates);
    }
}

} // namespace mssql_locks
