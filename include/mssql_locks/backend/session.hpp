// This backend's part in the lock manager, and its end with each subtransaction, transaction and process.
#pragma once

#include "mssql_locks/backend/shared_memory.hpp"
#include "mssql_locks/core/deadlock.hpp"
#include "mssql_locks/core/space_member.hpp"

namespace mssql_locks {

struct Session {
    Session(SharedState& shared, SessionId id)
        : locker(platform, shared, id, settings.limits), detector(locker.table()), gaps(shared, id) {}

    PostgresPlatform platform;
    SpaceMember<PostgresPlatform> locker;
    DeadlockDetector<PostgresPlatform> detector;
    GapWatch gaps;
    bool holds_database = false;
};

// Null until the backend first takes a lock, or may launch workers that do.
extern Session* attached_session;

Session& attach_session();

inline Session& session() {
    return likely(attached_session != nullptr) ? *attached_session : attach_session();
}

// These free locks as their transaction or savepoint ends.
void follow_transaction(XactEvent event);
void follow_subtransaction(SubXactEvent event, SubTransactionId id);

// Tells other sessions what this one has taken and holds. To be called when a statement has run; cannot fail.
void publish_holdings();

// For DISCARD ALL.
void discard_session_locks();

} // namespace mssql_locks
