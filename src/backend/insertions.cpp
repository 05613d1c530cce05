#include "mssql_locks/backend/insertions.hpp"

#include "mssql_locks/backend/session.hpp"

namespace mssql_locks {

namespace {

constexpr long kPauseMicroseconds = 20;

// An insertion is one descent of a B-tree, so polling serves. But a uniqueness check can wait for a transaction that
// holds a page lock in place of the key's, and then we must wait where deadlock searches can see it.
void await_insertion(const GapWatch& gaps, SessionId inserter, GapTopic index) {
    const std::uint64_t insertion = gaps.running_insertion(inserter, index);
    const volatile PGPROC* proc = proc_of(inserter);
    while (insertion != 0) {
        const bool is_stuck = proc->wait_event_info == (PG_WAIT_LOCK | LOCKTAG_TRANSACTION);
        const TransactionId transaction = proc->xid;
        if (gaps.running_insertion(inserter, index) != insertion)
            return;
        CHECK_FOR_INTERRUPTS();
        if (is_stuck && TransactionIdIsValid(transaction))
            XactLockTableWait(transaction, nullptr, nullptr, XLTW_None);
        else
            pg_usleep(kPauseMicroseconds);
    }
}

} // namespace

bool is_announced(GapTopic topic) {
    return session().gaps.is_announced(topic);
}

void begin_insertion(GapTopic index) {
    session().gaps.begin_insertion(index);
}

void end_insertion() {
    session().gaps.end_insertion();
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
