#include "mssql_locks/backend/lock_errors.hpp"

#include "mssql_locks/backend/descriptions.hpp"
#include "mssql_locks/backend/prepared.hpp"
#include "mssql_locks/backend/watcher.hpp"

namespace mssql_locks {

namespace {

// What stands in the way of a request. The pid is 0 if nobody does any more.
struct Hindrance {
    int pid;
    Mode mode;
    bool is_queued;
    Label label;
};

Hindrance find_hindrance(Session& self, const Obstacle& obstacle) {
    const LockTable<PostgresPlatform>& table = self.locker.table();
    Hindrance found{};
    const auto note = [&](SpaceId space, Mode mode, bool is_queued) {
        if (table.shared().are_one(space, table.space()) || compatible(mode, obstacle.target))
            return false;
        found.pid = session_id_of(space);
        found.mode = mode;
        found.is_queued = is_queued;
        return true;
    };
    table.inspect(obstacle.resource, false, [&](const LockQueue& queue) {
        table.shared().copy_label(queue.head(), found.label);
        return queue.any_grant([&](const Grant& held, SlotIndex) { return note(held.space, held.mode, false); }) ||
               queue.any_waiter([&](const Wait& wait, SessionId session) {
                   return note(table.shared().space_of(session), wait.target, true);
               });
    });
    return found;
}

} // namespace

void raise_timeout(Session& self) {
    const Obstacle obstacle = self.locker.obstacle();
    const Hindrance found = find_hindrance(self, obstacle);
    const char* blocked_by =
        found.pid == 0 ? ""
                       : psprintf("Blocked by %s. ", holder_phrase(found.pid, mode_name(found.mode), found.is_queued));
    const char* phrase = resource_phrase(obstacle.resource, found.label.view(), may_describe_key(obstacle.resource));
    const ResourceId& row = self.locker.table().self().awaited_row.id;
    if (obstacle.resource.type == ResourceType::Transaction)
        phrase = psprintf("%s, for %s", phrase, resource_phrase(row, {}, may_describe_key(row)));
    ereport(ERROR, errcode(ERRCODE_LOCK_NOT_AVAILABLE),
            errmsg("could not obtain %s lock on %s", mode_name(obstacle.requested), phrase),
            errdetail("%sThe lock time-out was exceeded (SQL Server error 1222).", blocked_by));
}

void raise_deadlock() {
    const DeadlockTexts texts = watcher->describe_last_deadlock();
    ereport(ERROR, errcode(ERRCODE_T_R_DEADLOCK_DETECTED), errmsg("deadlock detected"),
            errdetail_internal("%s", texts.for_client), errdetail_log("%s", texts.for_log),
            errhint("Run the transaction again. The server log and sys.deadlock_reports have the queries."));
}

void log_deadlock() {
    const char* detail = watcher->describe_last_deadlock().for_log;
    ereport(LOG_SERVER_ONLY, errcode(ERRCODE_T_R_DEADLOCK_DETECTED), errmsg("deadlock detected"),
            errdetail_internal("%s", detail));
}

void raise_no_room(Outcome outcome) {
    if (outcome == Outcome::OverQuota && settings.limits.withheld != 0 &&
        session().locker.shared_count() < settings.session_quota())
        ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("too many locks for one role"),
                errdetail("The sessions of a role may hold %d locks together (SQL Server error 1204).",
                          settings.max_locks_per_role),
                errhint("Lock fewer rows at a time, or increase mssql_locks.max_locks_per_role."));
    if (outcome == Outcome::OverQuota)
        ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("too many locks for one session"),
                errdetail("A session may hold %u locks (SQL Server error 1204).", settings.session_quota()),
                errhint("Lock fewer rows in one transaction, or increase mssql_locks.max_locks_per_session."));
    ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("the lock table is full"),
            errdetail("It has room for %d locks, of which %u are reserved for superusers (SQL Server error 1204).",
                      settings.max_locks, shared_state().slot_pool.reserve),
            errhint("Lock fewer rows in one transaction, or increase mssql_locks.max_locks."));
}

} // namespace mssql_locks
