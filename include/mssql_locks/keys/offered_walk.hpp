// Reads the rows that an index of any kind offers one by one, in its order of distance if it has one. It guards no gap.
//
// A row counts as far away as its current version is. One that has come nearer than the walk has got is missed, as a
// row is that moves behind a scan of a B-tree.
#pragma once

#include "mssql_locks/keys/distance_order.hpp"
#include "mssql_locks/keys/newcomers.hpp"
#include "mssql_locks/keys/row_locker.hpp"
#include "mssql_locks/keys/version_log.hpp"

extern "C" {
#include "lib/pairingheap.h"
}

namespace mssql_locks {

// Lives, with what it allocates, in the memory context in which it is made.
class OfferedWalk {
public:
    OfferedWalk(RowLocker& rows, const DistanceOrder& order);

    // The index's scan is at its beginning.
    void start(IndexScanDesc scan, ScanDirection direction);

    void finish() { returned_.clear(); }

    // Leaves the next row in the RowLocker's slot, for the caller to accept or reject.
    bool next();

    // Otherwise the caller must test the index's conditions on that row.
    bool is_exact() const { return is_exact_; }

private:
    // A row that was offered before its turn.
    struct Early {
        pairingheap_node node;
        Version version;
        Distance distance;
    };

    bool take_offer(Version& version);
    bool take_early(Version& version);
    void put_off(const Version& version);
    bool was_returned(const Version& version);
    bool is_in_turn(const Version& current);

    RowLocker& rows_;
    const DistanceOrder& order_;
    MemoryContext home_;
    IndexScanDesc scan_ = nullptr; // null once it has ended
    ScanDirection direction_ = ForwardScanDirection;
    pairingheap* early_;
    Distance horizon_; // nothing that is still to be offered is nearer
    Distance last_;    // of the row returned last
    Distance current_;
    bool has_horizon_ = false;
    VersionLog returned_;
    RowSet returned_rows_;
    TransactionId rows_known_after_ = InvalidTransactionId; // that has all the versions which this transaction made
    bool is_exact_ = false;
};

} // namespace mssql_locks
