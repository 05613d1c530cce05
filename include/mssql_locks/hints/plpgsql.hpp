// PL/pgSQL cuts a body into pieces for the SQL parser, and drops the comments that stand before or end a piece. The
// hints among those are found again in the function's source.
#pragma once

#include "mssql_locks/backend/utility_call.hpp"

namespace mssql_locks {

// The text that is being analyzed, followed by its dropped hints. Null if it has none, or is not PL/pgSQL's. Refuses
// any hint in the same function that belongs to no piece.
const char* text_with_dropped_hints(const ParseState* state);

// Runs a DO, whose source is in no catalog.
void run_block(const UtilityCall& call);

} // namespace mssql_locks
