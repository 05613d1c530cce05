#include "mssql_locks/backend/waiting.hpp"

#include "mssql_locks/backend/homes.hpp"
#include "mssql_locks/backend/native_waits.hpp"
#include "mssql_locks/backend/prepared.hpp"
#include "mssql_locks/backend/watcher.hpp"
#include "mssql_locks/backend/workers.hpp"

extern "C" {
#include "utils/pgstat_internal.h"
}

namespace mssql_locks {

namespace {

// So that tools which look for waits of the type "Lock" see ours.
constexpr uint32 kWaitEvent = PG_WAIT_LOCK | LOCKTAG_USERLOCK;
constexpr uint32 kWaitClassMask = 0xFF000000;

// A wait on one of PostgreSQL's locks can close a cycle at any time, and tells us nothing. So can a grant to a
// parallel worker. So we look again and again, less often as the wait grows long.
constexpr long kFirstSearchMs = 50;
constexpr long kSlowestSearchMs = 1000;

double milliseconds_since(const instr_time& start) {
    instr_time now;
    INSTR_TIME_SET_CURRENT(now);
    INSTR_TIME_SUBTRACT(now, start);
    return INSTR_TIME_GET_MILLISEC(now);
}

// Of a space's members, one counts and reports it. Another's error may have us terminated at any moment, but not
// between the claim and the report.
void note_deadlock(Session& self) {
    SessionState& state = self.locker.table().self();
    watcher->became_victim(state.cycle);
    if (!self.detector.claim_deadlock())
        return;
    state.deadlocks.increment();
    HOLD_INTERRUPTS();
    watcher->report_last_deadlock();
    RESUME_INTERRUPTS();
}

// A leader that has nothing left to do but wait for its workers is blocked too, and monitors look at the leader. Its
// wait event is only ever displayed, and it writes its own again each time that it wakes.
void show_wait_in_leader() {
    if (!is_parallel_worker(MyProc))
        return;
    uint32* shown = &MyProc->lockGroupLeader->wait_event_info;
    uint32 event = __atomic_load_n(shown, __ATOMIC_RELAXED);
    if ((event & kWaitClassMask) == PG_WAIT_IPC)
        __atomic_compare_exchange_n(shown, &event, kWaitEvent, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
}

void end_wait() {
    watcher->wait_ended();
    if (is_parallel_worker(MyProc))
        SetLatch(&MyProc->lockGroupLeader->procLatch);
}

// Returns Waiting for a time-out.
WaitState sleep_while_waiting(Session& self, int timeout) {
    const LockTable<PostgresPlatform>& table = self.locker.table();
    instr_time start;
    INSTR_TIME_SET_CURRENT(start);
    const long deadline = timeout == kWaitForever ? LONG_MAX : timeout;
    long next_search = kFirstSearchMs;

    self.detector.check_new_wait();
    while (table.wait_state() == WaitState::Waiting) {
        CHECK_FOR_INTERRUPTS();
        const double elapsed = milliseconds_since(start);
        const auto waited = static_cast<long>(elapsed);
        if (waited >= deadline)
            break;
        if (waited >= next_search) {
            // In case an error has kept whoever finished one from doing it.
            release_finished_transactions();
            break_lasting_cycles(self);
            next_search = waited + std::min(waited, kSlowestSearchMs);
        } else if (waited >= watcher->next_look()) {
            watcher->still_waiting(elapsed);
        } else {
            const long until = std::min({next_search, watcher->next_look(), deadline});
            show_wait_in_leader();
            WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, until - waited, kWaitEvent);
            ResetLatch(MyLatch);
        }
    }

    const WaitState state = table.wait_state();
    if (state == WaitState::Granted)
        watcher->was_granted(milliseconds_since(start));
    if (state == WaitState::Victim)
        note_deadlock(self);
    return state;
}

// Also runs on a FATAL error, before the abort frees the statement and with it the pins that the request stands on.
void abandon_wait(int /*code*/, Datum /*argument*/) {
    attached_session->locker.abandon();
    end_wait();
}

} // namespace

void prepare_to_wait(Session& self) {
    self.locker.table().set_stake(current_stake());
    watcher->about_to_wait();
}

WaitResult sleep_on_lock(Session& self, int timeout) {
    volatile WaitState state = WaitState::Waiting;
    watcher->wait_began(self.locker.obstacle());
    PG_ENSURE_ERROR_CLEANUP(abandon_wait, 0);
    { state = sleep_while_waiting(self, timeout); }
    PG_END_ENSURE_ERROR_CLEANUP(abandon_wait, 0);
    end_wait();

    if (state == WaitState::Granted)
        return WaitResult::GrantedAfterWait;
    self.locker.abandon();
    return state == WaitState::Victim ? WaitResult::Deadlock : WaitResult::TimedOut;
}

Stake current_stake() {
    const Briefing* leader = leaders_briefing();
    Stake stake{settings.deadlock_priority, leader != nullptr ? leader->rows_changed : work_elsewhere()};
    for (const PgStat_SubXactStatus* level = pgstat_get_xact_stack_level(GetCurrentTransactionNestLevel());
         level != nullptr; level = level->prev) {
        for (const PgStat_TableXactStatus* table = level->first; table != nullptr; table = table->next)
            stake.work += table->tuples_inserted + table->tuples_updated + table->tuples_deleted;
    }
    return stake;
}

} // namespace mssql_locks
