#include "mssql_locks/monitor/observed_waits.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/descriptions.hpp"
#include "mssql_locks/backend/low_priority.hpp"
#include "mssql_locks/backend/session.hpp"
#include "mssql_locks/monitor/activity.hpp"

extern "C" {
#include "common/hashfn.h"
}

namespace mssql_locks {

namespace {

ObservedResource own_resource(const ResourceId& id, const Label& label, const AwaitedRow& row) {
    if (id.type == ResourceType::Transaction)
        return {id, "", "", table_of_resource(row.id), row};
    return {id, pnstrdup(label.text.data(), label.length), "", table_of_resource(id)};
}

// A session that is in the way through several owners or workers is listed once.
void merge_blockers(ContextArray<Blocker>& blockers) {
    std::sort(blockers.begin(), blockers.end(), [](const Blocker& a, const Blocker& b) { return a.pid < b.pid; });
    std::size_t count = 0;
    for (const Blocker& blocker : blockers) {
        if (count == 0 || blockers[count - 1].pid != blocker.pid) {
            blockers[count++] = blocker;
        } else {
            ObservedMode& merged = blockers[count - 1].mode;
            merged = {combine(merged.mode, blocker.mode.mode), std::max(merged.native, blocker.mode.native)};
        }
    }
    blockers.truncate(count);
}

// Stops at the first who is merely ahead, so that looking at a long queue is not quadratic. Returns how many there
// are, which may be more than there is room for.
std::size_t copy_blockers(const LockQueue& queue, SessionId waiter, ContextArray<Blocker>& room,
                          bool with_whole_queue) {
    std::size_t count = 0;
    queue.any_blocker(waiter, [&](SpaceId blocker, Mode mode, SessionId ahead) {
        const bool queued = ahead != kNoSession;
        if (queued && count != 0 && !with_whole_queue)
            return true;
        if (count < room.size())
            room[count] = {session_id_of(blocker), {mode}, queued};
        ++count;
        return queued && !with_whole_queue;
    });
    return count;
}

// `database` is the waiter's, for the locks that belong to none.
ObservedResource native_resource(const LOCKTAG& tag, Oid database) {
    StringInfoData name;
    initStringInfo(&name);
    DescribeLockTag(&name, &tag);
    const Oid relation = tag.locktag_field2;
    const bool is_local = tag.locktag_field1 == MyDatabaseId;
    const uint32 hash = hash_bytes(reinterpret_cast<const unsigned char*>(&tag), sizeof(tag));

    switch (tag.locktag_type) {
    case LOCKTAG_RELATION:
        return {{is_local ? root_table_of(relation) : relation, 0, database, ResourceType::Object},
                "",
                name.data,
                relation};
    case LOCKTAG_TUPLE:
        return {{is_local ? row_hobt_of(relation) : make_hobt_id(relation, kHeapStructure),
                 make_rid(tag.locktag_field3, tag.locktag_field4), database, ResourceType::Rid},
                "",
                name.data,
                relation};
    case LOCKTAG_TRANSACTION:
    case LOCKTAG_VIRTUALTRANSACTION:
    case LOCKTAG_SPECULATIVE_TOKEN:
        return {{0, hash, database, ResourceType::Transaction}, name.data, name.data};
    case LOCKTAG_ADVISORY:
        return {{hash, hash, database, ResourceType::Application}, name.data, name.data};
    default:
        return {{0, hash, database, ResourceType::Metadata}, name.data, name.data};
    }
}

ObservedMode native_mode(const LOCKTAG& tag, LOCKMODE mode) {
    if (tag.locktag_type == LOCKTAG_RELATION)
        return {schema_mode(LOCKBIT_ON(mode)), mode};
    return {DoLockModesConflict(mode, mode) ? Mode::X : Mode::S, mode};
}

LOCKMODE strongest_conflict(LOCKMASK held, LOCKMODE wanted) {
    for (LOCKMODE mode = MaxLockMode; mode > NoLock; --mode) {
        if ((held & LOCKBIT_ON(mode)) != 0 && DoLockModesConflict(mode, wanted))
            return mode;
    }
    return NoLock;
}

// The holders of, and waiters for, the lock that one process awaits.
class NativeQueue {
public:
    explicit NativeQueue(const BlockedProcsData& data)
        : first_(data.locks + data.procs[0].first_lock), last_(first_ + data.procs[0].num_locks),
          ahead_(data.waiter_pids + data.procs[0].first_waiter), ahead_count_(data.procs[0].num_waiters),
          waiter_(instance_of(data.procs[0].pid)) {}

    const LockInstanceData& waiter() const { return waiter_; }

    ContextArray<Blocker> blockers(int only) const {
        ContextArray<Blocker> found;
        const auto consider = [&](const LockInstanceData& other, LOCKMASK modes, bool queued) {
            const LOCKMODE mode = strongest_conflict(modes, waiter_.waitLockMode);
            if (mode != NoLock && other.leaderPid != waiter_.leaderPid && (only == 0 || other.leaderPid == only))
                found.push_back({other.leaderPid != 0 ? other.leaderPid : kPreparedTransaction,
                                 native_mode(other.locktag, mode), queued});
        };
        std::for_each(first_, last_, [&](const LockInstanceData& other) { consider(other, other.holdMask, false); });
        for (int i = 0; i < ahead_count_ && found.empty(); ++i) {
            const LockInstanceData& other = instance_of(ahead_[i]);
            consider(other, LOCKBIT_ON(other.waitLockMode), true);
        }
        merge_blockers(found);
        return found;
    }

private:
    const LockInstanceData& instance_of(int pid) const {
        const auto* found = std::find_if(first_, last_, [pid](const LockInstanceData& it) { return it.pid == pid; });
        if (found == last_)
            elog(ERROR, "process %d waits for a lock that does not list it", pid);
        return *found;
    }

    const LockInstanceData* first_;
    const LockInstanceData* last_;
    const int* ahead_;
    int ahead_count_;
    const LockInstanceData& waiter_;
};

} // namespace

std::optional<ObservedWait> queued_wait_of(SessionId session, bool with_whole_queue) {
    SharedState& shared = shared_state();
    if (shared.sessions[session].state.load() != WaitState::Waiting)
        return std::nullopt;
    PostgresPlatform platform;
    ObservedWait seen;
    Label label{};
    int waiter_pid = 0;
    std::size_t count = 1;
    while (count > seen.blockers.size()) {
        while (seen.blockers.size() < 2 * count)
            seen.blockers.push_back({});
        if (!inspect_wait(platform, shared, session, [&](const Wait& wait, const LockQueue& queue) {
                const PGPROC* leader = proc_of(shared.space_of(session));
                seen.pid = leader->pid;
                seen.role = leader->roleId;
                waiter_pid = proc_of(session)->pid;
                seen.resource.id = queue.head().id;
                seen.resource.row = shared.sessions[session].awaited_row;
                seen.head = wait.head;
                seen.requested.mode = wait.requested;
                shared.copy_label(queue.head(), label);
                count = copy_blockers(queue, session, seen.blockers, with_whole_queue);
            }))
            return std::nullopt;
    }
    seen.session = session;
    seen.started = activity_of(session, waiter_pid).value_or(Activity{}).wait_started;
    seen.resource = own_resource(seen.resource.id, label, seen.resource.row);
    seen.blockers.truncate(count);
    merge_blockers(seen.blockers);
    return seen;
}

std::optional<ObservedWait> WaitObserver::wait_of(SessionId session) {
    std::optional<ObservedWait> found;
    shared_state().any_waiting_member(session, [&](SessionId member) {
        found = queued_wait_of(member);
        return found.has_value();
    });
    return found ? found : native_wait_of(session);
}

std::optional<ObservedWait> WaitObserver::native_wait_of(SessionId session) {
    ObservedWait seen;
    seen.pid = proc_of(session)->pid;
    seen.role = proc_of(session)->roleId;
    const std::optional<LowPriorityWait> wait = low_priority_wait_of(session);
    if (!wait || proc_of(session)->pid != seen.pid)
        return native_wait_for(session, 0);

    LOCKTAG tag;
    SET_LOCKTAG_RELATION(tag, wait->database, wait->demand.table);
    seen.session = session;
    seen.started = activity_of(session, seen.pid).value_or(Activity{}).wait_started;
    seen.resource = native_resource(tag, wait->database);
    seen.requested = native_mode(tag, wait->demand.mode);
    seen.is_low_priority = true;
    seen.converting = wait->converting;
    for (const TableUser& user : users_in_way(*wait, session, native_locks()))
        seen.blockers.push_back({user.pid != 0 ? user.pid : kPreparedTransaction,
                                 user.native != NoLock ? native_mode(tag, user.native) : ObservedMode{user.mode},
                                 user.queued});
    merge_blockers(seen.blockers);
    return seen;
}

// The unlatched look at the process only spares us asking about those who do not wait.
std::optional<ObservedWait> WaitObserver::native_wait_for(SessionId session, int only_blocker) {
    PGPROC* proc = proc_of(session);
    if (is_parallel_worker(proc) || (proc->waitLock == nullptr && proc->lockGroupLeader == nullptr))
        return std::nullopt;
    ObservedWait seen;
    seen.session = session;
    seen.pid = proc->pid;
    const BlockedProcsData* data = GetBlockerStatusData(seen.pid);
    seen.role = proc->roleId;
    // If the place has changed hands, the role is somebody else's.
    pg_read_barrier();
    if (data->nprocs == 0 || proc->pid != seen.pid)
        return std::nullopt;

    const NativeQueue queue(*data);
    const LOCKTAG& tag = queue.waiter().locktag;
    PGPROC* waiter = data->procs[0].pid == seen.pid ? proc : BackendPidGetProc(data->procs[0].pid);
    if (waiter != nullptr)
        seen.started = static_cast<TimestampTz>(pg_atomic_read_u64(&waiter->waitStart));
    seen.resource = native_resource(tag, proc->databaseId);
    if (tag.locktag_type == LOCKTAG_TRANSACTION)
        seen.resource.table = table_of_tuple_lock(seen.pid);
    seen.requested = native_mode(tag, queue.waiter().waitLockMode);
    seen.blockers = queue.blockers(only_blocker);
    return seen;
}

const LockData& WaitObserver::native_locks() {
    if (native_locks_ == nullptr) {
        MemoryContext outer = MemoryContextSwitchTo(home_);
        native_locks_ = GetLockStatusData();
        MemoryContextSwitchTo(outer);
    }
    return *native_locks_;
}

// Whoever waits for a row's writer holds the row's tuple lock meanwhile.
Oid WaitObserver::table_of_tuple_lock(int pid) {
    const LockInstanceData* first = native_locks().locks;
    const LockInstanceData* last = first + native_locks_->nelements;
    const LockInstanceData* found = std::find_if(first, last, [pid](const LockInstanceData& lock) {
        return lock.pid == pid && lock.locktag.locktag_type == LOCKTAG_TUPLE;
    });
    return found == last ? InvalidOid : found->locktag.locktag_field2;
}

ObservedResource observe_resource(const ResourceId& id, SessionId waiter) {
    const LockTable<PostgresPlatform>& table = session().locker.table();
    Label label{};
    table.inspect(id, false, [&](const LockQueue& queue) {
        table.shared().copy_label(queue.head(), label);
        return true;
    });
    return own_resource(id, label, table.shared().sessions[waiter].awaited_row);
}

Mode schema_mode(LOCKMASK modes) {
    return (modes & LOCKBIT_ON(AccessExclusiveLock)) != 0 ? Mode::SchM : modes != 0 ? Mode::SchS : Mode::Null;
}

int64 milliseconds_between(TimestampTz start, TimestampTz end) {
    return start == 0 || end < start ? 0 : (end - start) / 1000;
}

const char* mode_words(const ObservedMode& mode, const ObservedMode& opposed) {
    const bool is_faithful = mode.native == NoLock || mode.mode == Mode::SchM || opposed.mode == Mode::SchM;
    return is_faithful ? mode_name(mode.mode) : GetLockmodeName(DEFAULT_LOCKMETHOD, mode.native);
}

const char* blocker_phrase(const Blocker& blocker) {
    if (blocker.mode.mode == Mode::Null)
        return psprintf("process %d", blocker.pid);
    const LOCKMODE native = blocker.mode.native;
    return holder_phrase(blocker.pid,
                         native == NoLock ? mode_name(blocker.mode.mode) : GetLockmodeName(DEFAULT_LOCKMETHOD, native),
                         blocker.queued);
}

const char* request_phrase(const ObservedMode& requested, const ObservedResource& resource, bool show_key) {
    if (resource.row.exists())
        return psprintf("%s on %s, for %s", mode_name(requested.mode), resource_phrase(resource.id, {}, show_key),
                        resource_phrase(resource.row.id, {}, show_key));
    if (!resource.is_native())
        return psprintf("%s on %s", mode_name(requested.mode), resource_phrase(resource.id, resource.label, show_key));
    if (requested.native == NoLock)
        return resource.native_name;
    const char* table = resource.id.database == MyDatabaseId ? get_rel_name(resource.table) : nullptr;
    return psprintf("PostgreSQL's %s on %s%s", GetLockmodeName(DEFAULT_LOCKMETHOD, requested.native),
                    resource.native_name, table == nullptr ? "" : psprintf(" (table \"%s\")", table));
}

} // namespace mssql_locks
