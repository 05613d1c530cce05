#include "mssql_locks/monitor/lock_listing.hpp"

#include "mssql_locks/backend/descriptions.hpp"
#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/low_priority.hpp"
#include "mssql_locks/backend/privileges.hpp"
#include "mssql_locks/backend/shared_memory.hpp"
#include "mssql_locks/keys/table_info.hpp"

namespace mssql_locks {

namespace {

// What one session holds of one enabled table in PostgreSQL's own lock manager.
struct SchemaLock {
    Oid table;
    SessionId session;
    Mode held;

    bool operator<(const SchemaLock& other) const {
        return std::tie(table, session) < std::tie(other.table, other.session);
    }
};

// Sorted. A Sch-S that is held stays out of sight, as SQL Server's would be over, unless somebody waits for the table.
ContextArray<SchemaLock> read_schema_locks() {
    ContextArray<SchemaLock> all;
    List* contended = NIL;
    const LockData* data = GetLockStatusData();
    for (const LockInstanceData* lock = data->locks; lock != data->locks + data->nelements; ++lock) {
        const Oid relation = lock->locktag.locktag_field2;
        if (lock->locktag.locktag_type != LOCKTAG_RELATION || lock->locktag.locktag_field1 != MyDatabaseId ||
            !is_locking_enabled(relation))
            continue;
        const SessionId session = session_of(BackendPidGetProc(lock->leaderPid));
        if (session == kNoSession)
            continue;
        const SchemaLock& added = all.push_back({root_table_of(relation), session, schema_mode(lock->holdMask)});
        if (lock->waitLockMode != NoLock)
            contended = list_append_unique_oid(contended, added.table);
    }
    for (int session = 0; session < MaxBackends; ++session) {
        if (const std::optional<LowPriorityWait> wait = low_priority_wait_of(session);
            wait && wait->database == MyDatabaseId)
            contended = list_append_unique_oid(contended, root_table_of(wait->demand.table));
    }
    std::sort(all.begin(), all.end());

    ContextArray<SchemaLock> merged;
    for (SchemaLock lock : all) {
        if (lock.held == Mode::SchS && !list_member_oid(contended, lock.table))
            lock.held = Mode::Null;
        SchemaLock* last = merged.empty() ? nullptr : merged.end() - 1;
        if (last == nullptr || *last < lock)
            merged.push_back(lock);
        else
            last->held = combine(last->held, lock.held);
    }
    return merged;
}

class Lister {
public:
    Lister(void (*visit)(const LockRow&, void*), void* argument) : visit_(visit), argument_(argument) {}

    void list_table() {
        SharedState& shared = shared_state();
        PostgresPlatform platform;
        ListingBuffer buffer;
        for (std::uint32_t bucket = 0; bucket < shared.bucket_count;) {
            CHECK_FOR_INTERRUPTS();
            const std::uint32_t next = list_buckets(platform, shared, bucket, buffer);
            if (buffer.overflowed()) {
                grow(buffer);
                continue;
            }
            for (std::size_t i = 0; i < buffer.record_count; ++i) {
                supersede_schema_lock(buffer.records[i]);
                show(buffer.records[i], buffer.label_of(buffer.records[i]));
            }
            bucket = next;
        }
    }

    void list_schema_locks() {
        for (const SchemaLock& lock : schema_locks_) {
            LockRecord record{};
            record.resource = {lock.table, 0, MyDatabaseId, ResourceType::Object};
            record.space = lock.session;
            record.references = 1;
            record.mode = lock.held;
            record.lasting = true;
            if (lock.held != Mode::Null)
                show(record, {});
        }
    }

    void list_native_waits() {
        for_each_visible_wait(&WaitObserver::native_wait_of, [&](const ObservedWait& wait) {
            LockRecord record{};
            record.resource = wait.resource.id;
            record.space = record.waiter = wait.session;
            record.references = 1;
            record.mode = wait.requested.mode;
            record.status = wait.converting ? RequestStatus::Convert : RequestStatus::Wait;
            show(record, wait.resource.label, wait.is_low_priority);
        });
    }

private:
    // Nothing is freed: the sizes double, and the caller's memory context ends with the call.
    static void grow(ListingBuffer& buffer) {
        if (buffer.record_count > buffer.record_capacity) {
            buffer.record_capacity = 2 * buffer.record_count;
            buffer.records = allocate_array<LockRecord>(buffer.record_capacity);
        }
        if (buffer.text_length > buffer.text_capacity) {
            buffer.text_capacity = 2 * buffer.text_length;
            buffer.text = allocate_array<char>(buffer.text_capacity);
        }
    }

    // A lock of our own on the table says the same, or more.
    void supersede_schema_lock(const LockRecord& record) {
        if (record.resource.type != ResourceType::Object || record.resource.database != MyDatabaseId)
            return;
        const SchemaLock wanted{static_cast<Oid>(record.resource.entity), record.space, Mode::Null};
        SchemaLock* found = std::lower_bound(schema_locks_.begin(), schema_locks_.end(), wanted);
        if (found != schema_locks_.end() && !(wanted < *found) && includes(record.mode, found->held))
            found->held = Mode::Null;
    }

    void show(const LockRecord& record, std::string_view label, bool is_low_priority = false) {
        const volatile PGPROC* proc = proc_of(record.space);
        const int pid = session_id_of(record.space);
        if (const Oid role = proc->roleId; role != last_role_) {
            may_see_last_role_ = may_see_sessions_of(role);
            last_role_ = role;
        }
        if (!may_see_last_role_ && pid != MyProcPid)
            return;
        LockRow row{record,         label, pid, compat::transaction_number(proc), keys_.shows(record.resource),
                    is_low_priority};
        if (pid == kPreparedTransaction) {
            const TransactionId xid = transaction_of_prepared(record.space);
            row.transaction = xid;
            row.unit_of_work = units_.of(xid);
        }
        if (record.resource.type == ResourceType::Transaction && record.status != RequestStatus::Grant)
            add_awaited_row(row);
        visit_(row, argument_);
    }

    // Unless the wait has ended since it was listed.
    void add_awaited_row(LockRow& row) {
        const std::optional<ObservedWait> wait = queued_wait_of(row.record.waiter);
        if (wait && wait->resource.id == row.record.resource) {
            row.awaited_row = wait->resource.row;
            row.shows_key = keys_.shows(row.awaited_row.id);
        }
    }

    void (*visit_)(const LockRow&, void*);
    void* argument_;
    ContextArray<SchemaLock> schema_locks_ = read_schema_locks();
    KeyVisibility keys_;
    UnitsOfWork units_;
    std::optional<Oid> last_role_;
    bool may_see_last_role_ = false;
};

struct KnownIndex {
    std::array<std::uint64_t, 2> key;
    bool shows_keys;
};

} // namespace

std::uint64_t address_of_wait(SessionId session) {
    return (std::uint64_t{1} << 56) | session;
}

std::uint64_t address_of(const LockRecord& record) {
    if (record.status != RequestStatus::Grant)
        return address_of_wait(record.waiter);
    if (record.slot != kNoSlot)
        return std::uint64_t{record.slot} * sizeof(Slot);
    return (std::uint64_t{2} << 56) | (record.resource.entity << 16) | record.space;
}

KeyVisibility::KeyVisibility() {
    HASHCTL control{};
    control.keysize = sizeof(KnownIndex::key);
    control.entrysize = sizeof(KnownIndex);
    control.hcxt = CurrentMemoryContext;
    known_ = hash_create("mssql_locks visible keys", 16, &control, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
}

bool KeyVisibility::shows(const ResourceId& resource) {
    if (resource.type != ResourceType::Key)
        return true;
    const std::array<std::uint64_t, 2> key = {resource.database, resource.entity};
    bool found = false;
    auto* index = static_cast<KnownIndex*>(hash_search(known_, &key, HASH_ENTER, &found));
    if (!found)
        index->shows_keys = may_describe_key(resource);
    return index->shows_keys;
}

void list_locks(void (*visit)(const LockRow& row, void* argument), void* argument) {
    require_preload();
    restore_prepared_locks(WARNING);
    Lister lister(visit, argument);
    lister.list_table();
    lister.list_schema_locks();
    lister.list_native_waits();
}

} // namespace mssql_locks
