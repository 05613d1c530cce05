// Bitmap scans. PostgreSQL would offer only the cheapest; here each branch of an OR takes the index that passes least.
#pragma once

#include "mssql_locks/planner/candidates.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

class BitmapBuilder {
public:
    // `restrictions` are the relation's, with those derived from them.
    BitmapBuilder(PlannerInfo* root, RelOptInfo* relation, List* indexes, List* restrictions);

    void add_index(const Candidate& index_path);

    // Does nothing unless the clause is an OR, and an index serves each of its branches.
    void add_alternatives(RestrictInfo* clause);

    // Offers a scan of each bitmap, and of their intersection if it is cheaper or `must_intersect`.
    void offer(Candidates& candidates, bool must_intersect) const;

private:
    struct Bitmap : Candidate {
        List* settled; // the restrictions that it is known to enforce
    };
    using Bitmaps = ContextArray<Bitmap>;

    std::optional<Bitmap> unite(RestrictInfo* alternatives, List* others) const;
    std::optional<Bitmap> serve_branch(List* indexes, List* clauses, List* others) const;
    Bitmap intersect(const Bitmaps& bitmaps, bool at_any_cost) const;
    Path* scan_of(Path* bitmap) const;
    void offer_scan(const Bitmap& bitmap, Candidates& candidates) const;

    PlannerInfo* root_;
    RelOptInfo* relation_;
    List* indexes_;
    List* restrictions_;
    Bitmaps bitmaps_;
};

// An index scan stops early, returns rows in order and locks them in order, so a bitmap must save this much.
inline constexpr Cost kWorthOfIndexScan = 500;

} // namespace mssql_locks
