// The rows that have had one value of the primary key since a scan's snapshot.
#pragma once

#include "mssql_locks/keys/leaf_cursor.hpp"
#include "mssql_locks/keys/versions.hpp"

namespace mssql_locks {

// It has a reader of its own, so the scan's stays where it is. Lives in the memory context in which it is made.
class KeyVersions {
public:
    KeyVersions(Relation table, Relation primary_index, RowKeys& keys);

    // Looks up the key of a version. Returns whether one in the snapshot has it, and adds the first version of each row
    // that another transaction has inserted with it since.
    bool look_up(Version version, Snapshot snapshot, ContextArray<Version>* inserted);

private:
    Relation index_;
    RowKeys& keys_;
    MemoryContext home_;
    VersionReader reader_;
    TupleTableSlot* wanted_;
    TupleTableSlot* found_;
    LeafCursor cursor_;
    Position start_;
    Position end_;
};

} // namespace mssql_locks
