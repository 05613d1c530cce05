// What a scan sees, which locks it takes on rows, and for how long.
#pragma once

#include "mssql_locks/backend/locks.hpp"

namespace mssql_locks {

enum class Visibility : std::uint8_t {
    Versioned, // what the snapshot sees
    Dirty,     // the latest version, committed or not
    Current,   // the latest committed version
};

// How long the lock on a row that the scan returns is held.
enum class Hold : std::uint8_t { WhileReading, UntilNextRow, Statement, Transaction, ByHand };

struct ReadPolicy {
    Visibility visibility = Visibility::Versioned;
    Mode row_mode = Mode::Null;   // S, U or X; NULL where a table lock does instead, or nothing is locked
    Mode range_mode = Mode::Null; // for keys whose gaps must be guarded, if any must
    Hold hold = Hold::WhileReading;
    int timeout = kSessionTimeout;
    bool locks_pages = false;     // in place of rows
    bool is_covered = false;      // an index's entry holds all that is read, so its lock will do for the row's
    bool skips_locked = false;    // READPAST
    bool follows_cursor = false;  // a CURSOR-owned U on the row returned last
    bool finds_conflicts = false; // with changes made since the snapshot

    // Optimized locking. The writer locks each row that it changes, and looks again if that has changed meanwhile. So
    // a large scan need not lock a row that nobody else is near.
    bool relies_on_writer = false;
    bool qualifies_first = false; // a row that fails the filter as last committed is neither locked nor waited for

    // A row that has left its entry is returned all the same, and so perhaps twice. None that stays a match is missed.
    bool follows_moved_rows = false;

    // PostgreSQL's own lock, which the statement will take on each row that is returned, and is ready to wait for.
    std::optional<LockTupleMode> tuple_lock = std::nullopt;
};

} // namespace mssql_locks
