#include "mssql_locks/backend/low_priority.hpp"

#include "mssql_locks/backend/lock_errors.hpp"
#include "mssql_locks/backend/locks.hpp"
#include "mssql_locks/backend/prepared.hpp"
#include "mssql_locks/backend/session.hpp"
#include "mssql_locks/backend/watcher.hpp"

extern "C" {
#include "storage/spin.h"
}

namespace mssql_locks {

namespace {

constexpr long kRetryMs = 10;
constexpr long kFirstSearchMs = 50;
constexpr long kSlowestSearchMs = 1000;

struct SharedWait {
    slock_t mutex;
    std::optional<LowPriorityWait> wait;
};

SharedWait* waits = nullptr;

std::size_t region_size() {
    return MaxBackends * sizeof(SharedWait);
}

void attach_region(void* memory, bool is_new) {
    waits = static_cast<SharedWait*>(memory);
    for (int session = 0; is_new && session < MaxBackends; ++session)
        SpinLockInit(&(new (&waits[session]) SharedWait{})->mutex);
}

void publish(const std::optional<LowPriorityWait>& wait) {
    SharedWait& own = waits[session_of(MyProc)];
    SpinLockAcquire(&own.mutex);
    own.wait = wait;
    SpinLockRelease(&own.mutex);
}

ResourceId object_of(Oid table, Oid database = MyDatabaseId) {
    return {table, 0, database, ResourceType::Object};
}

LowPriorityWait wait_for(const TableDemand& demand) {
    return {MyDatabaseId, demand, session().locker.find(object_of(demand.schema_lock), Owner::Transaction) != nullptr};
}

bool is_in_use(const TableDemand& demand) {
    if (OidIsValid(demand.schema_lock) && !would_grant(object_of(demand.schema_lock), Mode::SchM))
        return true;
    LOCKTAG tag;
    SET_LOCKTAG_RELATION(tag, MyDatabaseId, demand.table);
    int holders = 0;
    pfree(GetLockConflicts(&tag, demand.mode, &holders));
    return holders != 0;
}

// All or none. Returns the one that is in use, if any. They are only looked at first, because a standby keeps each
// AccessExclusiveLock that was granted here until the transaction ends.
const TableDemand* try_to_lock(const ContextArray<TableDemand>& demands) {
    const TableDemand* busy = std::find_if(demands.begin(), demands.end(), is_in_use);
    if (busy != demands.end())
        return busy;
    const TableDemand* unlocked = std::find_if(demands.begin(), demands.end(), [](const TableDemand& demand) {
        return !ConditionalLockRelationOid(demand.table, demand.mode);
    });
    const ReferenceId reference = open_reference();
    const auto take_schema_lock = [&](const TableDemand& demand, Lifetime lifetime) {
        return !OidIsValid(demand.schema_lock) ||
               try_lock({{object_of(demand.schema_lock)}, Mode::SchM, lifetime, reference}).granted();
    };
    busy = unlocked != demands.end() ? unlocked
                                     : std::find_if_not(demands.begin(), demands.end(), [&](const TableDemand& it) {
                                           return take_schema_lock(it, Lifetime::Pinned);
                                       });
    for (const TableDemand* demand = demands.begin(); demand != unlocked; ++demand) {
        if (busy == demands.end())
            take_schema_lock(*demand, Lifetime::Kept);
        else
            UnlockRelationOid(demand->table, demand->mode);
    }
    close_reference(reference);
    return busy == demands.end() ? nullptr : busy;
}

// True if the command had better queue, since PostgreSQL then puts it ahead of those who wait for it.
bool break_impasse() {
    const Impasse impasse = watcher->look_for_impasse();
    if (impasse == Impasse::Deadlock) {
        session().locker.table().self().deadlocks.increment();
        watcher->report_last_deadlock();
        raise_deadlock();
    }
    return impasse == Impasse::BehindOwnWaiter;
}

// Returns the demand that is still not met after so many milliseconds, or null if the command is to go ahead.
const TableDemand* keep_trying(const ContextArray<TableDemand>& demands, const TableDemand* busy, long limit) {
    const TimestampTz started = GetCurrentTimestamp();
    long next_search = kFirstSearchMs;
    for (long waited = 0; busy != nullptr && waited < limit;) {
        publish(wait_for(*busy));
        if (waited >= next_search) {
            if (break_impasse())
                return nullptr;
            next_search = waited + std::min(waited, kSlowestSearchMs);
        }
        if (waited >= watcher->next_look())
            watcher->still_waiting(static_cast<double>(waited));
        WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, std::min(kRetryMs, limit - waited),
                  PG_WAIT_LOCK | LOCKTAG_USERLOCK);
        ResetLatch(MyLatch);
        CHECK_FOR_INTERRUPTS();
        if (!is_in_use(*busy))
            busy = try_to_lock(demands);
        waited = TimestampDifferenceMilliseconds(started, GetCurrentTimestamp());
        if (busy == nullptr)
            watcher->was_granted(static_cast<double>(waited));
    }
    return busy;
}

void end_wait(int /*code*/, Datum /*argument*/) {
    publish(std::nullopt);
    watcher->wait_ended();
}

[[noreturn]] void give_up(const TableDemand& demand, const char* reason) {
    session().locker.table().self().timeouts.increment();
    ereport(ERROR, errcode(ERRCODE_LOCK_NOT_AVAILABLE),
            errmsg("could not obtain %s on table \"%s\" at low priority",
                   OidIsValid(demand.schema_lock) ? "Sch-M lock" : GetLockmodeName(DEFAULT_LOCKMETHOD, demand.mode),
                   get_rel_name(demand.table) != nullptr ? get_rel_name(demand.table) : "?"),
            errdetail("%s was exceeded (SQL Server error 1222).", reason));
}

// The rules of pg_terminate_backend(), which could otherwise refuse one blocker when it has ended another in vain.
bool may_end(Oid user, Oid role) {
    const bool may_call =
        DatumGetBool(DirectFunctionCall3(has_function_privilege_id_id, ObjectIdGetDatum(user),
                                         ObjectIdGetDatum(F_PG_TERMINATE_BACKEND), CStringGetTextDatum("EXECUTE")));
    return may_call && (!superuser_arg(role) || superuser_arg(user)) &&
           (has_privs_of_role(user, role) || has_privs_of_role(user, ROLE_PG_SIGNAL_BACKEND));
}

// Anybody can choose the setting and then call a SECURITY DEFINER function, so its owner's rights are not enough.
void check_may_end(int pid, Oid role) {
    if (!may_end(GetUserId(), role) || !may_end(GetOuterUserId(), role))
        ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
                errmsg("permission denied to terminate blocking process %d", pid),
                errhint("mssql_locks.abort_after_wait = blockers needs the rights of pg_terminate_backend()."));
}

// Only users' sessions. Autovacuum gives way to a command that queues, and a prepared transaction to nobody.
void end_blockers(const ContextArray<TableDemand>& demands) {
    const LockData* native_locks = GetLockStatusData();
    List* pids = NIL;
    for (const TableDemand& demand : demands) {
        const LowPriorityWait wait = wait_for(demand);
        for (const TableUser& user : users_in_way(wait, session_of(MyProc), *native_locks)) {
            const PGPROC* proc = user.queued ? nullptr : BackendPidGetProc(user.pid);
            const PgBackendStatus* status = proc != nullptr ? compat::status_of(proc) : nullptr;
            if (status == nullptr || status->st_backendType != B_BACKEND)
                continue;
            check_may_end(user.pid, proc->roleId);
            pids = list_append_unique_int(pids, user.pid);
        }
    }
    ListCell* cell = nullptr;
    foreach (cell, pids) {
        ereport(LOG, errmsg("terminating process %d, which blocks a wait at low priority", lfirst_int(cell)));
        DirectFunctionCall2(pg_terminate_backend, Int32GetDatum(lfirst_int(cell)), Int64GetDatum(0));
    }
}

void add_own_holders(ContextArray<TableUser>& users, const ResourceId& table, SpaceId waiter) {
    const LockTable<PostgresPlatform>& locks = session().locker.table();
    // Nothing can be allocated under the latch, so a first look tells how much room the next one needs.
    std::size_t count = 1;
    while (count > users.size()) {
        while (users.size() < 2 * count)
            users.push_back({});
        count = 0;
        locks.inspect(table, false, [&](const LockQueue& queue) {
            return queue.any_grant([&](const Grant& held, SlotIndex) {
                if (held.space != waiter && !compatible(held.mode, Mode::SchM) && count++ < users.size())
                    users[count - 1] = {session_id_of(held.space), held.mode, NoLock, false};
                return false;
            });
        });
    }
    users.truncate(count);
}

} // namespace

const SharedRegion kLowPriorityRegion{"mssql_locks low priority waits", region_size, attach_region};

void lock_at_low_priority(const ContextArray<TableDemand>& demands) {
    const TableDemand* volatile busy = try_to_lock(demands);
    if (busy == nullptr)
        return;
    const int timeout = resolve_timeout(kSessionTimeout);
    const bool times_out = timeout != kWaitForever && timeout < settings.low_priority_wait;

    watcher->about_to_wait();
    session().locker.table().self().waits.increment();
    publish(wait_for(*busy));
    const Mode shown = busy->mode == AccessExclusiveLock ? Mode::SchM : Mode::SchS;
    watcher->wait_began({object_of(busy->table), shown, shown});
    PG_ENSURE_ERROR_CLEANUP(end_wait, 0);
    { busy = keep_trying(demands, busy, times_out ? timeout : settings.low_priority_wait); }
    PG_END_ENSURE_ERROR_CLEANUP(end_wait, 0);
    end_wait(0, 0);

    const auto choice = static_cast<AbortAfterWait>(settings.abort_after_wait);
    if (busy != nullptr && (times_out || choice == AbortAfterWait::Self))
        give_up(*busy, times_out ? "The lock time-out" : "mssql_locks.low_priority_wait");
    if (busy != nullptr && choice == AbortAfterWait::Blockers)
        end_blockers(demands);
}

std::optional<LowPriorityWait> low_priority_wait_of(SessionId session) {
    SharedWait& shared = waits[session];
    SpinLockAcquire(&shared.mutex);
    const std::optional<LowPriorityWait> wait = shared.wait;
    SpinLockRelease(&shared.mutex);
    return wait;
}

ContextArray<TableUser> users_in_way(const LowPriorityWait& wait, SessionId waiter, const LockData& native_locks) {
    ContextArray<TableUser> users;
    if (OidIsValid(wait.demand.schema_lock))
        add_own_holders(users, object_of(wait.demand.schema_lock, wait.database), shared_state().space_of(waiter));
    const auto add_native = [&](bool queued) {
        std::for_each_n(native_locks.locks, native_locks.nelements, [&](const LockInstanceData& lock) {
            if (lock.locktag.locktag_type != LOCKTAG_RELATION || lock.locktag.locktag_field1 != wait.database ||
                lock.locktag.locktag_field2 != wait.demand.table || lock.leaderPid == proc_of(waiter)->pid)
                return;
            for (LOCKMODE mode = AccessShareLock; mode <= MaxLockMode; ++mode) {
                if ((queued ? lock.waitLockMode == mode : (lock.holdMask & LOCKBIT_ON(mode)) != 0) &&
                    DoLockModesConflict(mode, wait.demand.mode))
                    users.push_back({lock.leaderPid, Mode::Null, mode, queued});
            }
        });
    };
    add_native(false);
    if (users.empty())
        add_native(true);
    return users;
}

} // namespace mssql_locks
