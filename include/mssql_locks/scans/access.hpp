// From the isolation level and the hints of one table reference to the locks that it takes.
#pragma once

#include "mssql_locks/hints/parser/hint_set.hpp"
#include "mssql_locks/keys/row_locker.hpp"
#include "mssql_locks/scans/isolation.hpp"

namespace mssql_locks {

// What a statement says about one table reference.
struct TableUse {
    HintSet hints;
    bool is_target = false;                 // its rows are found in order to be changed
    LockClauseStrength row_mark = LCS_NONE; // FOR UPDATE and its kin
    LockWaitPolicy wait_policy = LockWaitBlock;
    bool in_storage_order = false; // see planner/storage_order.hpp
};

struct Access {
    Level level;
    ReadPolicy rows;
    Mode table_mode;
    bool keeps_table_lock; // to the end of the transaction, and not of the statement
    bool is_hinted_whole;  // a hint has asked for the table in place of its rows

    // A heap has no key ranges, so at SERIALIZABLE a scan of it locks it whole.
    void lock_whole();
    bool locks_whole() const { return table_mode == Mode::S || table_mode == Mode::X; }
};

// With those that a locking clause stands for. Any that cannot be honoured at the transaction's level, or on this
// server, is reported at this severity and left out.
HintSet usable_hints(const TableUse& use, int severity);

// Raises an error for such a hint, unless mssql_locks.bad_hints allows it.
Access access_for(const TableUse& use);

// Whether a write with these hints gives back its rows' locks, and holds its transaction's in their place.
bool is_optimized_write(HintSet hints);

// Such as "UPDLOCK, NOWAIT".
const char* hint_list(HintSet hints);

} // namespace mssql_locks
