#include "mssql_locks/planner/scan_paths.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/planner/implied_lists.hpp"
#include "mssql_locks/planner/locking_path.hpp"

extern "C" {
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
}

namespace mssql_locks {

namespace {

// A scan locks, and waits for, every row that it passes, which the planner's costs know nothing of. So a path that
// passes more rows than the best kind available pays the difference. A seek on a small table always wins; a scan of a
// large one still can.
constexpr Cost kSingleRow = 0;
constexpr Cost kSeek = 10;
constexpr Cost kScanInOrder = 1000; // so that ORDER BY ... LIMIT stops early
constexpr Cost kSeekAndSort = 1900; // of a queue
constexpr Cost kScan = 2000;

struct Candidate {
    Path* path;
    Cost reach;
};

bool is_equality(const IndexOptInfo* index, const IndexClause* clause) {
    const Expr* test = linitial_node(RestrictInfo, clause->indexquals)->clause;
    return is_opclause(test) && get_op_opfamily_strategy(castNode(OpExpr, test)->opno,
                                                         index->opfamily[clause->indexcol]) == BTEqualStrategyNumber;
}

bool seeks(const IndexPath* path) {
    return path->indexclauses != NIL && linitial_node(IndexClause, path->indexclauses)->indexcol == 0;
}

// A sort would lock every row that it is given, and leave none for the queue's other workers.
bool takes_from_queue(const PlannerInfo* root, const TableUse& use) {
    return root->limit_tuples > 0 && root->query_pathkeys != NIL &&
           (use.hints.has(Hint::ReadPast) || use.wait_policy == LockWaitSkip);
}

Cost reach_of(const PlannerInfo* root, const IndexPath* path, const TableUse& use) {
    const IndexOptInfo* index = path->indexinfo;
    int equal_columns = 0;
    ListCell* cell = nullptr;
    foreach (cell, path->indexclauses) {
        const auto* clause = lfirst_node(IndexClause, cell);
        equal_columns += index->unique && clause->indexcol == equal_columns && is_equality(index, clause) ? 1 : 0;
    }
    if (equal_columns == index->nkeycolumns)
        return kSingleRow;
    const bool is_in_order =
        root->query_pathkeys != NIL && pathkeys_contained_in(root->query_pathkeys, path->path.pathkeys);
    if (seeks(path) || index->indpred != NIL)
        return is_in_order || !takes_from_queue(root, use) ? kSeek : kSeekAndSort;
    return is_in_order ? kScanInOrder : kScan;
}

class PathFinder {
public:
    PathFinder(PlannerInfo* root, RelOptInfo* relation, Oid table, const TableUse& use)
        : root_(root), relation_(relation), table_(table), use_(use) {}

    // Returns whether the statement has WHERE CURRENT OF, which no other path can answer.
    bool add_row_id_paths() {
        create_tidscan_paths(root_, relation_);
        ListCell* cell = nullptr;
        foreach (cell, std::exchange(relation_->pathlist, NIL)) {
            if (!IsA(lfirst(cell), TidPath))
                continue;
            auto* path = lfirst_node(TidPath, cell);
            candidates_.push_back({&path->path, kSingleRow});
            if (IsA(linitial_node(RestrictInfo, path->tidquals)->clause, CurrentOfExpr))
                return true;
        }
        return false;
    }

    // One index at a time, so that no path is discarded for its cost before its reach has been counted.
    void add_index_paths() {
        List* indexes = relation_->indexlist;
        ListCell* cell = nullptr;
        foreach (cell, indexes) {
            if (auto* index = lfirst_node(IndexOptInfo, cell); index->relam == BTREE_AM_OID)
                add_paths_of(index);
        }
        relation_->indexlist = indexes;
    }

    // The primary key plays the clustered index, so a seek on it is never worse than a scan.
    void add_table_path() {
        if (!seeks_primary_key_)
            add(create_seqscan_path(root_, relation_, relation_->lateral_relids, 0));
    }

    void add(Path* scan) { candidates_.push_back({scan, kScan}); }

    void offer() const {
        // This is there already if min() or max() can be read from the end of an index, with no path of ours.
        Cost least = root_->upper_rels[UPPERREL_GROUP_AGG] != NIL ? kScanInOrder : kScan;
        for (const Candidate& candidate : candidates_)
            least = std::min(least, candidate.reach);
        for (const Candidate& candidate : candidates_)
            add_path(relation_, make_locking_path(candidate.path, use_, candidate.reach - least));
    }

private:
    void add_paths_of(IndexOptInfo* index) {
        index->amhasgetbitmap = false;
        std::fill_n(index->canreturn, index->ncolumns, false);
        if (List* implied = lists_implied_by_ors(root_, index))
            index->indrestrictinfo = list_concat(implied, index->indrestrictinfo);
        relation_->indexlist = list_make1(index);
        create_index_paths(root_, relation_);

        ListCell* cell = nullptr;
        foreach (cell, std::exchange(relation_->pathlist, NIL)) {
            auto* path = lfirst_node(IndexPath, cell);
            seek_on_later_lists(path);
            const Cost reach = reach_of(root_, path, use_);
            // This one is for a query that needs no column. We go to the table in any case.
            path->path.pathtype = T_IndexScan;
            if (reach == kScan && path->path.pathkeys == NIL)
                continue;
            candidates_.push_back({&path->path, reach});
            seeks_primary_key_ =
                seeks_primary_key_ || (index->unique && seeks(path) && is_primary_key(index) &&
                                       bms_equal(PATH_REQ_OUTER(&path->path), relation_->lateral_relids));
        }
    }

    bool is_primary_key(const IndexOptInfo* index) const {
        Relation table = table_open(table_, NoLock);
        const IndexDefinition* primary = table_info(table).primary;
        table_close(table, NoLock);
        return primary != nullptr && primary->oid == index->indexoid;
    }

    PlannerInfo* root_;
    RelOptInfo* relation_;
    Oid table_;
    TableUse use_;
    ContextArray<Candidate> candidates_;
    bool seeks_primary_key_ = false;
};

} // namespace

void set_locking_paths(PlannerInfo* root, RelOptInfo* relation, const RangeTblEntry* entry, const TableUse& use) {
    // A worker's locks would not be its leader's.
    relation->consider_parallel = false;
    relation->partial_pathlist = NIL;
    relation->pathlist = NIL;

    PathFinder finder(root, relation, entry->relid, use);
    if (entry->tablesample != nullptr) {
        finder.add(create_samplescan_path(root, relation, relation->lateral_relids));
    } else if (!finder.add_row_id_paths()) {
        finder.add_index_paths();
        finder.add_table_path();
    }
    finder.offer();
}

} // namespace mssql_locks
