// The tables and views that a query's rows come from.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// The queries around a reference to a WITH query, innermost first.
struct QueryChain {
    Query* query;
    const QueryChain* outer;
};

// Which WITH query an entry refers to: its position in the list of the query that has it.
struct WithPlace {
    const QueryChain* owner;
    int position;
};

inline WithPlace place_of_with_query(const RangeTblEntry* entry, const QueryChain& chain) {
    const QueryChain* owner = &chain;
    for (Index level = 0; level < entry->ctelevelsup && owner->outer != nullptr; ++level)
        owner = owner->outer;
    ListCell* cell = nullptr;
    foreach (cell, owner->query->cteList) {
        if (strcmp(lfirst_node(CommonTableExpr, cell)->ctename, entry->ctename) == 0)
            return {owner, foreach_current_index(cell)};
    }
    elog(ERROR, "could not find CTE \"%s\"", entry->ctename);
}

inline QueryChain with_query_of(const RangeTblEntry* entry, const QueryChain& chain) {
    const auto [owner, position] = place_of_with_query(entry, chain);
    return {castNode(Query, list_nth_node(CommonTableExpr, owner->query->cteList, position)->ctequery), owner};
}

// Calls visit(entry) for each relation that a query's rows come from: not those that only its sublinks read.
template <class Visit>
void for_each_row_source(const QueryChain& chain, Visit visit) {
    check_stack_depth();
    CHECK_FOR_INTERRUPTS(); // a WITH query is visited once for each way to reach it
    ListCell* cell = nullptr;
    foreach (cell, chain.query->rtable) {
        auto* entry = lfirst_node(RangeTblEntry, cell);
        // From 16 on, a view's privileges are checked through the subquery that replaces it.
        if (entry->rtekind == RTE_RELATION || (entry->rtekind == RTE_SUBQUERY && OidIsValid(entry->relid)))
            visit(entry);
        if (entry->rtekind == RTE_SUBQUERY)
            for_each_row_source({entry->subquery, &chain}, visit);
        else if (entry->rtekind == RTE_CTE && !entry->self_reference)
            for_each_row_source(with_query_of(entry, chain), visit);
    }
}

} // namespace mssql_locks
