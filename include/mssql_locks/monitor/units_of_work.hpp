// SQL Server names a distributed transaction by a GUID. Ours is the MD5 hash of its identifier.
#pragma once

#include "mssql_locks/backend/fence.hpp"

extern "C" {
#include "utils/uuid.h"
}

namespace mssql_locks {

// Reads the prepared transactions when it is first asked, and again for one that it has not met.
class UnitsOfWork {
public:
    // Null if the transaction has just ended.
    const pg_uuid_t* of(TransactionId xid);

private:
    struct Unit {
        TransactionId xid;
        const pg_uuid_t* guid;
    };

    const Unit* find(TransactionId xid) const;
    void read();

    MemoryContext home_ = CurrentMemoryContext;
    ContextArray<Unit> known_;
};

} // namespace mssql_locks
