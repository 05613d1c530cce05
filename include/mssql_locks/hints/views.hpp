// Hints that do not stay where they were written: those of views and of cursors.
#pragma once

#include "mssql_locks/hints/text.hpp"

namespace mssql_locks {

// Raises an error if a write to the relation goes where its hints cannot follow.
void check_write_takes_hints(const HintedText& text, const FoundHint& hint, Oid relation, CmdType command);

// Marks the tables and views whose rows a cursor's query returns.
void bind_scroll_locks(const HintedText& text, const FoundHint& hint, Query* query);

} // namespace mssql_locks
