// The lock requests that the current role may see. Of PostgreSQL's own they include every wait, and the locks on
// enabled tables as Sch-S and Sch-M.
#pragma once

#include "mssql_locks/core/listing.hpp"
#include "mssql_locks/monitor/observed_waits.hpp"
#include "mssql_locks/monitor/session_info.hpp"
#include "mssql_locks/monitor/units_of_work.hpp"

namespace mssql_locks {

struct LockRow {
    LockRecord record; // its slot is kNoSlot for one of PostgreSQL's locks
    std::string_view label;
    int pid;
    int64 transaction;
    bool shows_key;
    bool is_low_priority = false;
    const pg_uuid_t* unit_of_work = nullptr; // of a prepared transaction
    AwaitedRow awaited_row{};                // of a wait for an XACT of ours
};

// The lock_owner_address. A process waits for one thing at a time, so that of a wait depends on the process alone.
std::uint64_t address_of_wait(SessionId session);
std::uint64_t address_of(const LockRecord& record);

// Remembers for which indexes the current role may see the hashes of keys.
class KeyVisibility {
public:
    KeyVisibility();
    bool shows(const ResourceId& resource);

private:
    HTAB* known_;
};

// `visit` is called with no latch held.
void list_locks(void (*visit)(const LockRow& row, void* argument), void* argument);

template <class Visit>
void for_each_lock(Visit visit) {
    list_locks([](const LockRow& row, void* argument) { (*static_cast<Visit*>(argument))(row); }, &visit);
}

// What `visit` allocates is freed after each wait.
template <class Visit>
void for_each_visible_wait(std::optional<ObservedWait> (WaitObserver::*observe)(SessionId), Visit visit) {
    WaitObserver observer;
    MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks wait", ALLOCSET_DEFAULT_SIZES);
    MemoryContext outer = MemoryContextSwitchTo(scratch);
    for (int session = 0; session < MaxBackends; ++session) {
        CHECK_FOR_INTERRUPTS();
        if (const std::optional<ObservedWait> wait = (observer.*observe)(session);
            wait && may_see_session(wait->pid, wait->role))
            visit(*wait);
        MemoryContextReset(scratch);
    }
    MemoryContextSwitchTo(outer);
    MemoryContextDelete(scratch);
}

} // namespace mssql_locks
