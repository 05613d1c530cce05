// A snapshot of this moment, for a scan of current rows to start from.
//
// Any snapshot would do. But every version that is newer costs the scan time and memory, and a transaction's own
// snapshot can be very old. This one is not registered: the statement's is older, and keeps all that this one sees.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Lives in the memory context in which it is made.
class FreshSnapshot {
public:
    explicit FreshSnapshot(Snapshot statement) : statement_(statement), home_(CurrentMemoryContext) {}

    // It sees as much of this transaction as the statement does, and lasts until the next call.
    Snapshot take();

private:
    Snapshot statement_;
    MemoryContext home_;
    SnapshotData data_{};
};

} // namespace mssql_locks
