#include "mssql_locks/backend/insertions.hpp"

#include "mssql_locks/backend/session.hpp"

extern "C" {
#include "storage/condition_variable.h"
}

namespace mssql_locks {

namespace {

// One for each session, signalled when its insertion ends.
ConditionVariableMinimallyPadded* endings = nullptr;

// This session's insertion, while it runs.
struct Insertion {
    bool holds_lock;
    SubTransactionId subtransaction; // its user's code may roll back later ones
};

std::optional<Insertion> running;

std::size_t region_size() {
    return MaxBackends * sizeof(*endings);
}

void attach_region(void* memory, bool is_new) {
    endings = static_cast<ConditionVariableMinimallyPadded*>(memory);
    for (int session = 0; session < MaxBackends && is_new; ++session)
        ConditionVariableInit(&endings[session].cv);
}

// An insertion that may have to wait holds this lock of PostgreSQL's. So whoever waits for it is an edge to both
// deadlock detectors, and shows in the views.
LOCKTAG lock_of(SessionId inserter) {
    LOCKTAG tag;
    SET_LOCKTAG_ADVISORY(tag, MyDatabaseId, 0, inserter, 0);
    tag.locktag_type = LOCKTAG_USERLOCK;
    tag.locktag_lockmethodid = DEFAULT_LOCKMETHOD;
    return tag;
}

// Any other waits only for buffers, as the holder of a latch does, and so is in no cycle.
void await_insertion(const GapWatch& gaps, SessionId inserter, GapTopic index) {
    const std::uint64_t insertion = gaps.running_insertion(inserter, index);
    if (insertion == 0)
        return;
    const LOCKTAG tag = lock_of(inserter);
    LockAcquire(&tag, ShareLock, false, false);
    LockRelease(&tag, ShareLock, false);
    while (gaps.running_insertion(inserter, index) == insertion)
        ConditionVariableSleep(&endings[inserter].cv, PG_WAIT_EXTENSION);
    ConditionVariableCancelSleep();
}

} // namespace

const SharedRegion kInsertionsRegion{"mssql_locks insertions", region_size, attach_region};

bool is_announced(GapTopic topic) {
    return session().gaps.is_announced(topic);
}

void begin_insertion(GapTopic index, bool runs_user_code) {
    const GapWatch& gaps = session().gaps;
    if (unlikely(running.has_value()))
        ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("cannot insert a key while another is being inserted"),
                errdetail("A function of an index has written to a table that has locking enabled."));
    if (runs_user_code) {
        const LOCKTAG tag = lock_of(session_of(MyProc));
        LockAcquire(&tag, ExclusiveLock, false, false);
    }
    running = {runs_user_code, GetCurrentSubTransactionId()};
    gaps.begin_insertion(index);
}

void end_insertion() {
    if (!running)
        return;
    const Insertion ended = *std::exchange(running, std::nullopt);
    session().gaps.end_insertion();
    // Even if nobody reads this index: a reader of another that has the same hash waits for us too.
    ConditionVariableBroadcast(&endings[session_of(MyProc)].cv);
    // An abort frees it with PostgreSQL's other locks.
    if (const LOCKTAG tag = lock_of(session_of(MyProc)); ended.holds_lock && IsTransactionState())
        LockRelease(&tag, ExclusiveLock, false);
}

void abort_insertion(SubTransactionId aborted) {
    if (running && running->subtransaction >= aborted)
        end_insertion();
}

GapWatch::Stamp await_insertions(GapTopic index) {
    const GapWatch& gaps = session().gaps;
    const GapWatch::Stamp stamp = gaps.stamp(index);
    for (int inserter = 0; inserter < MaxBackends && GapWatch::has_running(stamp); ++inserter)
        await_insertion(gaps, static_cast<SessionId>(inserter), index);
    return stamp;
}

bool has_insertion_begun(GapTopic index, GapWatch::Stamp since) {
    return GapWatch::any_begun_between(since, session().gaps.stamp(index));
}

} // namespace mssql_locks
