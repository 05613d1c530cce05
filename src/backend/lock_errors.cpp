#include "mssql_locks/backend/lock_errors.hpp"

#include "mssql_locks/backend/descriptions.hpp"
#include "mssql_locks/monitor/deadlock_report.hpp"

namespace mssql_locks {

namespace {

// Its pid is 0 if nobody is in the way any more.
Blocker find_blocker(Session& self, const Obstacle& obstacle) {
    Blocker blocker;
    const auto note = [&](SessionId session, Mode mode, bool queued) {
        if (session != self.locker.table().session() && !compatible(mode, obstacle.target))
            blocker = {proc_of(session)->pid, {mode}, queued};
        return blocker.pid != 0;
    };
    self.locker.table().inspect(obstacle.resource, false, [&](const LockQueue& queue) {
        return queue.any_grant([&](const Grant& held, SlotIndex) { return note(held.session, held.mode, false); }) ||
               queue.any_waiter([&](const Wait& wait, SessionId session) { return note(session, wait.target, true); });
    });
    return blocker;
}

const char* describe_cycle(const Deadlock& deadlock) {
    StringInfoData text;
    initStringInfo(&text);
    for (const DeadlockParty& party : deadlock.parties)
        appendStringInfo(&text, "Process %d waits for %s; blocked by %s.\n", party.session.pid,
                         party.shows_resource ? request_phrase(party.requested, party.resource, party.shows_key)
                                              : "a lock",
                         blocker_phrase(party.blocker));
    if (deadlock.length > deadlock.parties.size())
        appendStringInfo(&text, "The cycle has %u processes in all.\n", deadlock.length);
    appendStringInfo(&text, "Process %d was chosen as the victim (SQL Server error 1205).", MyProcPid);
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

} // namespace

void raise_timeout(Session& self) {
    const Obstacle obstacle = self.locker.obstacle();
    const Blocker blocker = find_blocker(self, obstacle);
    const char* blocked_by = blocker.pid == 0 ? "" : psprintf("Blocked by %s. ", blocker_phrase(blocker));
    const char* phrase = resource_phrase(obstacle.resource, observe_resource(obstacle.resource).label,
                                         may_describe_key(obstacle.resource));
    ereport(ERROR, errcode(ERRCODE_LOCK_NOT_AVAILABLE),
            errmsg("could not obtain %s lock on %s", mode_name(obstacle.requested), phrase),
            errdetail("%sThe lock time-out was exceeded (SQL Server error 1222).", blocked_by));
}

void raise_deadlock() {
    const char* for_log = describe_for_log(last_deadlock());
    const char* for_client = describe_cycle(redact(last_deadlock()));
    ereport(ERROR, errcode(ERRCODE_T_R_DEADLOCK_DETECTED), errmsg("deadlock detected"),
            errdetail_internal("%s", for_client), errdetail_log("%s", for_log),
            errhint("Run the transaction again. The server log and sys.deadlock_reports have the queries."));
}

void log_deadlock() {
    const char* detail = describe_for_log(last_deadlock());
    ereport(LOG_SERVER_ONLY, errcode(ERRCODE_T_R_DEADLOCK_DETECTED), errmsg("deadlock detected"),
            errdetail_internal("%s", detail));
}

void raise_no_room(Outcome outcome) {
    if (outcome == Outcome::OverQuota)
        ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("too many locks for one session"),
                errdetail("A session may hold %u locks (SQL Server error 1204).", settings.limits.quota),
                errhint("Lock fewer rows in one transaction, or increase mssql_locks.max_locks_per_session."));
    ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("the lock table is full"),
            errdetail("It has room for %d locks (SQL Server error 1204).", settings.max_locks),
            errhint("Lock fewer rows in one transaction, or increase mssql_locks.max_locks."));
}

} // namespace mssql_locks
