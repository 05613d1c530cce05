// The lock requests that the current role may see, with PostgreSQL's locks on enabled tables as Sch-S and Sch-M.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/core/listing.hpp"

namespace mssql_locks {

struct LockRow {
    LockRecord record; // its slot is kNoSlot for one of PostgreSQL's locks
    std::string_view label;
    int pid;
    int64 transaction;
    bool shows_key;
};

// The lock_owner_address. A session waits for one thing at a time, so that of a wait depends on the session alone.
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

} // namespace mssql_locks
