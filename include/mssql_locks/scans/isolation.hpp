// Which of SQL Server's six isolation levels the transaction is at.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

enum class Level : std::uint8_t {
    ReadUncommitted,
    ReadCommitted,
    ReadCommittedSnapshot,
    RepeatableRead,
    Snapshot,
    Serializable,
};

const char* level_name(Level level);

// That of enabled tables at this point of the transaction, and what it would be without mssql_locks.isolation_level.
Level transaction_level();
Level native_level();

// What READ COMMITTED means under the current settings.
Level read_committed_level();

// Whatever the level: in a READ ONLY transaction that has one snapshot throughout, and on a standby.
bool only_reads_snapshots();

// Whether a read without hints sees a snapshot and locks no row: there, and at the two versioned levels.
bool reads_versions();

// Whether the level wants one snapshot for the transaction and PostgreSQL gives one to each statement, or the reverse.
bool needs_own_snapshot(Level level);

// Whether PostgreSQL's own scans will do for such a read. They would show a row twice once the transaction has changed
// a version of it that is newer than its snapshot.
bool may_read_natively();
bool has_written_past_snapshot();

// To be called with each version that the transaction is about to update or delete.
void note_change_of(HeapTupleHeader version);

[[noreturn]] void raise_update_conflict(Relation table);

} // namespace mssql_locks
