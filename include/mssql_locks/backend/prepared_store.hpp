// What is kept on disk of a prepared transaction's locks; docs/distributed.md has the format.
//
// The transaction inserts rows into a relation of ours and deletes them again. So they are logged, flushed and
// replicated with it, VACUUM spares them while it is prepared, and they are dead however it ends.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/core/orphaned_space.hpp"

namespace mssql_locks {

class PreparedLockWriter {
public:
    void add(const StoredLock& lock);
    void finish();

private:
    void write_row();

    Relation store_ = nullptr;
    StringInfoData row_{};
    ContextArray<ItemPointerData> written_;
};

struct StoredTransaction {
    TransactionId xid = InvalidTransactionId;
    ContextArray<StoredLock> locks;
    bool is_readable = true; // false if it is in a format that this library does not know
};

// Fills in these transactions of the current database.
void read_stored_locks(const ContextArray<StoredTransaction>& transactions);

} // namespace mssql_locks
