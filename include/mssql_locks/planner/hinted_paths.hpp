// What INDEX, FORCESEEK and FORCESCAN ask of the paths of one table.
#pragma once

#include "mssql_locks/hints/parser/path_hints.hpp"
#include "mssql_locks/planner/candidates.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// InvalidOid for a heap.
Oid clustered_index_of(Oid table);

class PathWishes {
public:
    // The entry must have such hints.
    explicit PathWishes(const RangeTblEntry* entry);

    bool forces_seek() const { return forces_seek_; }
    bool forces_scan() const { return forces_scan_; }
    bool names_indexes() const { return indexes_ != NIL; }
    bool names_several() const { return list_length(indexes_) > 1; }

    // Those of the relation's indexes that a path may use.
    List* usable_indexes(const RelOptInfo* relation) const;

    bool are_met_by(const Candidate& candidate) const;

    // For each name that has been left out of the wishes, why.
    const List* complaints() const { return complaints_; }

private:
    void add_index(Oid table, const HintedName& name);
    void check_seek_columns(const HintedNames& columns);

    List* indexes_ = NIL;
    List* complaints_ = NIL;
    int seek_columns_ = 0;
    bool forces_seek_ = false;
    bool forces_scan_ = false;
};

// Raises a warning for each such hint that the plan does not follow.
void warn_of_missed_hints(const PlannedStmt* statement);

} // namespace mssql_locks
