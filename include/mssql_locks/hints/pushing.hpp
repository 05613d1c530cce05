// Hints on the name of a view or a WITH query are meant for the tables inside.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Moves them there in a rewritten query, and adds those that views have stored. Doing it again changes nothing.
void push_hints_to_tables(Query* query);

// Adds what a view has stored for this entry alone: for a table that the planner has brought in with a function.
void add_stored_hints(RangeTblEntry* entry, CmdType command);

} // namespace mssql_locks
