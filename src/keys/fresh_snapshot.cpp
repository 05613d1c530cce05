#include "mssql_locks/keys/fresh_snapshot.hpp"

namespace mssql_locks {

// Not GetLatestSnapshot(), which refuses in parallel mode for the sake of those who need one snapshot throughout.
Snapshot FreshSnapshot::take() {
    if (statement_->snapshot_type != SNAPSHOT_MVCC)
        return statement_;
    static SnapshotData latest{};
    GetSnapshotData(&latest);
    if (latest.snapXactCompletionCount == data_.snapXactCompletionCount)
        return &data_;

    auto* running =
        static_cast<TransactionId*>(MemoryContextAlloc(home_, (latest.xcnt + latest.subxcnt) * sizeof(TransactionId)));
    std::copy_n(latest.subxip, latest.subxcnt, std::copy_n(latest.xip, latest.xcnt, running));
    if (data_.xip != nullptr)
        pfree(data_.xip);
    data_ = latest;
    data_.xip = running;
    data_.subxip = running + latest.xcnt;
    data_.curcid = statement_->curcid;
    return &data_;
}

} // namespace mssql_locks
