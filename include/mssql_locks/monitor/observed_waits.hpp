// What a session waits for and who is in its way, in our lock manager or in PostgreSQL's. Checks no privilege.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/prepared.hpp"

namespace mssql_locks {

// One of PostgreSQL's modes comes with the nearest of ours.
struct ObservedMode {
    Mode mode = Mode::Null;
    LOCKMODE native = NoLock;
};

// One of PostgreSQL's locks is presented as the nearest of our resources.
struct ObservedResource {
    ResourceId id;
    const char* label = "";
    const char* native_name = ""; // empty for one of ours
    Oid table = InvalidOid;       // for a transaction, the table of the row for whose sake it is awaited
    AwaitedRow row{};             // that row, for an XACT of ours

    bool is_native() const { return native_name[0] != '\0'; }
    // What has the table, the index and the key.
    const ResourceId& subject() const { return row.exists() ? row.id : id; }
};

struct Blocker {
    int pid = 0;
    ObservedMode mode;
    bool queued = false; // it holds nothing in the way, but is ahead in the queue
};

struct ObservedWait {
    SessionId session = kNoSession;
    int pid = 0;
    Oid role = InvalidOid;
    TimestampTz started = 0; // 0 if it has only just begun
    ObservedResource resource;
    SlotIndex head = kNoSlot;
    ObservedMode requested;
    bool is_low_priority = false;
    bool converting = false; // known only at low priority
    // The holders in the way, by pid. If there are none, the first in the queue who is in the way.
    ContextArray<Blocker> blockers;
};

// The wait of this very process, if it is in one of our queues. Its blockers can include all who are ahead.
std::optional<ObservedWait> queued_wait_of(SessionId session, bool with_whole_queue = false);

// Copies what it needs under one latch at a time. What it returns is in the current memory context.
class WaitObserver {
public:
    // A parallel worker's wait counts as its leader's. Of several at once, these give one.
    std::optional<ObservedWait> wait_of(SessionId session);
    // For PostgreSQL's lock, in its queue or at low priority.
    std::optional<ObservedWait> native_wait_of(SessionId session);
    // Lists no blocker but this one, even if it is only ahead in the queue.
    std::optional<ObservedWait> native_wait_for(SessionId session, int only_blocker);

private:
    const LockData& native_locks();
    Oid table_of_tuple_lock(int pid);

    MemoryContext home_ = CurrentMemoryContext;
    const LockData* native_locks_ = nullptr;
};

// What this session waits for, with the label that it has while somebody holds it.
ObservedResource observe_resource(const ResourceId& id, SessionId waiter);

// The nearest of our modes to the strongest of PostgreSQL's modes on a table.
Mode schema_mode(LOCKMASK modes);

int64 milliseconds_between(TimestampTz start, TimestampTz end);

// For people. PostgreSQL's names are kept except where Sch-M and Sch-S say the same.
const char* mode_words(const ObservedMode& mode, const ObservedMode& opposed);

// Such as: process 4711, which holds X
const char* blocker_phrase(const Blocker& blocker);

// Such as: S on KEY (8194443284a0) of index "orders_pkey"
const char* request_phrase(const ObservedMode& requested, const ObservedResource& resource, bool show_key);

} // namespace mssql_locks
