#include "mssql_locks/scans/isolation.hpp"

#include "mssql_locks/backend/settings.hpp"
#include "mssql_locks/backend/workers.hpp"

extern "C" {
#include "replication/walsender.h"
}

namespace mssql_locks {

namespace {

// The last transaction that changed a version which its snapshot does not see.
int64 wrote_past_snapshot = -1;

// A worker's own transaction has only the default.
bool is_read_only() {
    const Briefing* leader = leaders_briefing();
    return leader != nullptr ? leader->is_read_only : XactReadOnly;
}

} // namespace

const char* level_name(Level level) {
    constexpr std::array<const char*, 6> kNames = {"READ UNCOMMITTED", "READ COMMITTED", "READ COMMITTED SNAPSHOT",
                                                   "REPEATABLE READ",  "SNAPSHOT",       "SERIALIZABLE"};
    return kNames[static_cast<std::size_t>(level)];
}

Level read_committed_level() {
    return settings.read_committed_snapshot ? Level::ReadCommittedSnapshot : Level::ReadCommitted;
}

Level native_level() {
    if (unlikely(settings.imported_snapshot) && IsolationUsesXactSnapshot())
        return Level::Snapshot;
    switch (XactIsoLevel) {
    case XACT_READ_UNCOMMITTED:
        return Level::ReadUncommitted;
    case XACT_READ_COMMITTED:
        return read_committed_level();
    case XACT_REPEATABLE_READ:
        return settings.snapshot_isolation ? Level::Snapshot : Level::RepeatableRead;
    default:
        return Level::Serializable;
    }
}

Level transaction_level() {
    // A replication connection gets its snapshot from the slot that it creates.
    if (unlikely(am_walsender) && IsolationUsesXactSnapshot())
        return Level::Snapshot;
    switch (settings.isolation_level) {
    case kReadUncommitted:
        return Level::ReadUncommitted;
    case kReadCommitted:
        return read_committed_level();
    case kRepeatableRead:
        return Level::RepeatableRead;
    case kSerializable:
        return Level::Serializable;
    case kSnapshot:
        return Level::Snapshot;
    default:
        return native_level();
    }
}

bool only_reads_snapshots() {
    return is_read_only() && (IsolationUsesXactSnapshot() || RecoveryInProgress());
}

bool reads_versions() {
    const Level level = transaction_level();
    return level == Level::ReadCommittedSnapshot || level == Level::Snapshot || only_reads_snapshots();
}

bool needs_own_snapshot(Level level) {
    if (IsolationUsesXactSnapshot())
        return level == Level::ReadCommittedSnapshot && !only_reads_snapshots();
    return level == Level::Snapshot;
}

bool may_read_natively() {
    return reads_versions() && !needs_own_snapshot(transaction_level()) && !has_written_past_snapshot();
}

bool has_written_past_snapshot() {
    const Briefing* leader = leaders_briefing();
    return leader != nullptr ? leader->wrote_past_snapshot : wrote_past_snapshot == compat::transaction_number(MyProc);
}

void note_change_of(HeapTupleHeader version) {
    if (!IsolationUsesXactSnapshot())
        return;
    const TransactionId creator = HeapTupleHeaderGetXmin(version);
    if (!TransactionIdIsCurrentTransactionId(creator) && XidInMVCCSnapshot(creator, GetTransactionSnapshot()))
        wrote_past_snapshot = compat::transaction_number(MyProc);
}

void raise_update_conflict(Relation table) {
    ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
            errmsg("could not serialize access due to concurrent update"),
            errdetail("A row of \"%s\" has changed since this transaction's snapshot (SQL Server error 3960).",
                      RelationGetRelationName(table)),
            errhint("Run the transaction again."));
}

} // namespace mssql_locks
