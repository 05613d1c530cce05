#include "mssql_locks/backend/lock_errors.hpp"

#include "mssql_locks/backend/descriptions.hpp"

namespace mssql_locks {

namespace {

// The name comes from the table, where it stays for as long as somebody holds the resource.
const char* phrase_for(Session& self, const ResourceId& resource) {
    Label label{};
    self.locker.table().inspect(resource, false, [&](const LockQueue& queue) {
        self.locker.table().shared().copy_label(queue.head(), label);
        return true;
    });
    return resource_phrase(resource, label.view(), may_describe_key(resource));
}

struct Blocker {
    SessionId session = kNoSession;
    Mode mode = Mode::Null;
    bool queued = false;
};

Blocker find_blocker(Session& self, const Obstacle& obstacle) {
    Blocker blocker;
    const auto note = [&](SessionId session, Mode mode, bool queued) {
        if (session != self.locker.table().session() && !compatible(mode, obstacle.target))
            blocker = {session, mode, queued};
        return blocker.session != kNoSession;
    };
    self.locker.table().inspect(obstacle.resource, false, [&](const LockQueue& queue) {
        return queue.any_grant([&](const Grant& held, SlotIndex) { return note(held.session, held.mode, false); }) ||
               queue.any_waiter([&](const Wait& wait, SessionId session) { return note(session, wait.target, true); });
    });
    return blocker;
}

const char* describe_cycle(Session& self, const Cycle& cycle) {
    StringInfoData text;
    initStringInfo(&text);
    std::for_each(cycle.edges.begin(), cycle.edges.begin() + cycle.recorded(), [&](const WaitEdge& edge) {
        const int waiter = proc_of(edge.waiter)->pid;
        const int blocker = proc_of(edge.blocker)->pid;
        if (edge.foreign)
            appendStringInfo(&text, "Process %d waits for one of PostgreSQL's own locks; blocked by process %d.\n",
                             waiter, blocker);
        else
            appendStringInfo(&text, "Process %d waits for %s on %s; blocked by process %d, which %s %s.\n", waiter,
                             mode_name(edge.requested), phrase_for(self, edge.resource), blocker,
                             edge.queued ? "is ahead in the queue for" : "holds", mode_name(edge.blocking));
    });
    if (cycle.length > cycle.recorded())
        appendStringInfo(&text, "The cycle has %u processes in all.\n", cycle.length);
    return text.data;
}

} // namespace

void raise_timeout(Session& self) {
    const Obstacle obstacle = self.locker.obstacle();
    const Blocker blocker = find_blocker(self, obstacle);
    const char* blocked_by =
        blocker.session == kNoSession
            ? ""
            : psprintf("Blocked by process %d, which %s %s. ", proc_of(blocker.session)->pid,
                       blocker.queued ? "is ahead in the queue for" : "holds", mode_name(blocker.mode));
    const char* phrase = phrase_for(self, obstacle.resource);
    ereport(ERROR, errcode(ERRCODE_LOCK_NOT_AVAILABLE),
            errmsg("could not obtain %s lock on %s", mode_name(obstacle.requested), phrase),
            errdetail("%sThe lock time-out was exceeded (SQL Server error 1222).", blocked_by));
}

void raise_deadlock(Session& self) {
    const char* cycle = describe_cycle(self, self.locker.table().self().cycle);
    pgstat_report_deadlock();
    ereport(ERROR, errcode(ERRCODE_T_R_DEADLOCK_DETECTED), errmsg("deadlock detected"),
            errdetail("%sProcess %d was chosen as the victim (SQL Server error 1205).", cycle, MyProcPid),
            errhint("Run the transaction again."));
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
