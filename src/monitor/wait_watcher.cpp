#include "mssql_locks/monitor/wait_watcher.hpp"

#include "mssql_locks/backend/counters.hpp"
#include "mssql_locks/backend/low_priority.hpp"
#include "mssql_locks/backend/session.hpp"
#include "mssql_locks/backend/workers.hpp"
#include "mssql_locks/monitor/deadlock_history.hpp"
#include "mssql_locks/monitor/wait_log.hpp"

namespace mssql_locks {

namespace {

const char* describe_cycle(const Deadlock& deadlock) {
    StringInfoData text;
    initStringInfo(&text);
    for (const DeadlockParty& party : deadlock.parties)
        appendStringInfo(&text, "Process %d waits for %s; blocked by %s.\n", party.session.pid,
                         party.shows_resource ? request_phrase(party.requested, party.resource, party.shows_key)
                                              : "a lock",
                         blocker_phrase(party.blocker));
    if (deadlock.account[0] != '\0')
        appendStringInfo(&text, "The cycle runs through foreign servers:\n%s\n", deadlock.account);
    else if (deadlock.length > deadlock.parties.size())
        appendStringInfo(&text, "The cycle has %u processes in all.\n", deadlock.length);
    appendStringInfo(&text, "Process %d was chosen as the victim (SQL Server error 1205).", own_session_pid());
    return text.data;
}

// As in PostgreSQL's own deadlocks, only the log has the queries: applications pass errors on to their users.
const char* describe_for_log(const Deadlock& deadlock) {
    StringInfoData text;
    initStringInfo(&text);
    appendStringInfoString(&text, describe_cycle(deadlock));
    for (const DeadlockParty& party : deadlock.parties)
        appendStringInfo(&text, "\nProcess %d: %s", party.session.pid, party.session.query);
    return text.data;
}

class WaitWatcher final : public Watcher {
public:
    void about_to_wait() override { publish_call_stack(); }

    void wait_began(const Obstacle& obstacle) override {
        const bool is_for_row = obstacle.resource.type == ResourceType::Transaction;
        const AwaitedRow row = is_for_row ? attached_session->locker.table().self().awaited_row : AwaitedRow{};
        awaited_ = is_for_row ? row.id : obstacle.resource;
        note_wait_start(obstacle.requested, kind_of_wait(row, low_priority_wait_of(session_of(MyProc)).has_value()));
        count_index_wait(awaited_);
        log_ = WaitLog(attached_session->locker.table().session());
    }

    void wait_ended() override { count_index_wait_time(awaited_, note_wait_end()); }
    void woke(SessionId session) override { note_wakeup(session); }

    long next_look() const override { return log_.next_due(); }
    void still_waiting(double waited) override { log_.write_due(waited); }

    void was_granted(double waited) override {
        if (log_.awaits_outcome())
            log_.write_acquired(waited);
    }

    void became_victim(const Cycle& cycle) override { capture_deadlock(cycle); }

    Impasse look_for_impasse() override {
        MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks search", ALLOCSET_SMALL_SIZES);
        MemoryContext outer = MemoryContextSwitchTo(scratch);
        Impasse found = Impasse::None;
        if (const ContextArray<WaitLink> cycle = find_own_cycle(); !cycle.empty()) {
            found = cycle[0].blocker.queued ? Impasse::BehindOwnWaiter : Impasse::Deadlock;
            if (found == Impasse::Deadlock)
                capture_deadlock(cycle);
        }
        MemoryContextSwitchTo(outer);
        MemoryContextDelete(scratch);
        return found;
    }

    void report_last_deadlock() override {
        pgstat_report_deadlock();
        record_report(History::Deadlocks, last_deadlock());
    }

    DeadlockTexts describe_last_deadlock() override {
        return {describe_cycle(redact(last_deadlock())), describe_for_log(last_deadlock())};
    }

private:
    ResourceId awaited_;
    WaitLog log_{kNoSession};
};

} // namespace

Watcher& wait_watcher() {
    static WaitWatcher instance;
    return instance;
}

} // namespace mssql_locks
