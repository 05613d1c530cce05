// From comments in the text of a statement to hints on its range table entries.
#pragma once

#include "mssql_locks/backend/utility_call.hpp"
#include "mssql_locks/hints/entry_hints.hpp"

namespace mssql_locks {

// Every query leaves parse analysis with its hints in place, or fails with a syntax error.
void bind_hints(const ParseState* state, Query* query);

// Some commands, such as EXPLAIN, show their query to the analysis hook again as they run. Only the first time counts.
bool shows_query_again(const Node* command);
void run_with_bound_hints(const UtilityCall& call);

// The hints after the table's name in COPY FROM or COPY TO. Those of COPY (query) are bound like any query's.
HintSet hints_of_copy(const PlannedStmt* statement, const char* query_text);

} // namespace mssql_locks
