// Whether the hints on a view or a cursor can reach its tables.
#pragma once

#include "mssql_locks/hints/text.hpp"

namespace mssql_locks {

// Refuses the hint and returns false if a write to the relation goes where it cannot follow.
bool check_write_takes_hints(const HintedText& text, const FoundHint& hint, Oid relation, CmdType command);

// The same for the hints that another view's definition puts on the relation.
bool check_write_takes_stored_hints(Oid relation, CmdType command);

// Marks the tables and views whose rows a cursor's query returns.
void bind_scroll_locks(const HintedText& text, const FoundHint& hint, Query* query);

} // namespace mssql_locks
