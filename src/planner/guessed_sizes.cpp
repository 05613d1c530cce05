#include "mssql_locks/planner/guessed_sizes.hpp"

#include "mssql_locks/planner/demand.hpp"
#include "mssql_locks/planner/exposure.hpp"

namespace mssql_locks {

namespace {

// A table that has never been counted is taken to have at least so many pages. A larger size is real.
constexpr BlockNumber kAssumedPages = 10;

// The default of CREATE FUNCTION.
constexpr double kAssumedRows = 1000;

// By so much the guess is taken to be too high.
constexpr double kExaggeration = 25;

bool was_never_counted(Oid table) {
    HeapTuple row = SearchSysCache1(RELOID, ObjectIdGetDatum(table));
    if (!HeapTupleIsValid(row))
        return false;
    const bool result = reinterpret_cast<Form_pg_class>(GETSTRUCT(row))->reltuples < 0;
    ReleaseSysCache(row);
    return result;
}

} // namespace

void note_guessed_size(const PlannerInfo* root, RelOptInfo* relation, const RangeTblEntry* entry) {
    if (!root->hasAlternativeSubPlans && bms_membership(root->all_baserels) != BMS_MULTIPLE)
        return;
    const bool is_table = entry->rtekind == RTE_RELATION && !entry->inh;
    if (is_table
            ? relation->pages == kAssumedPages && was_never_counted(entry->relid)
            : (entry->rtekind == RTE_FUNCTION || entry->rtekind == RTE_TABLEFUNC) && relation->tuples <= kAssumedRows)
        relation->amflags |= kHasGuessedSize;
}

Cost worth_of_probes(const RelOptInfo* relation) {
    return (relation->amflags & kHasGuessedSize) != 0 ? kWorthOfSeek * kExaggeration : kWorthOfSeek;
}

} // namespace mssql_locks
