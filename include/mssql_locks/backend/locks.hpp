// Taking and giving up locks from PostgreSQL code. Everything here may be called from outside the fence.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/core/gap_watch.hpp"
#include "mssql_locks/core/request.hpp"

namespace mssql_locks {

// A time-out is in milliseconds, or one of these.
inline constexpr int kNoWait = 0;
inline constexpr int kWaitForever = -1;
inline constexpr int kSessionTimeout = -2;

// Replaces kSessionTimeout by what the settings say.
int resolve_timeout(int timeout);

enum class WaitResult : std::uint8_t { Granted, GrantedAfterWait, TimedOut, Deadlock };

struct Attempt {
    WaitResult result;
    Acquired acquired;

    bool granted() const { return result <= WaitResult::GrantedAfterWait; }
    bool waited() const { return result == WaitResult::GrantedAfterWait; }
};

// All three raise an error if there is no room, and leave nothing behind unless they are granted.

// Raises an error for a time-out or a deadlock.
Attempt take_lock(const LockRequest& request, int timeout = kSessionTimeout);
// Reports a time-out or a deadlock in its result.
Attempt request_lock(const LockRequest& request, int timeout);
// Never waits, and a refusal is not counted as a time-out.
Attempt try_lock(const LockRequest& request);

// Says that the transaction is about to ask for the resource. It only warms the processor's cache.
void expect_request(const ResourceId& resource);

// Where the last request that was not granted stopped.
const Obstacle& last_obstacle();

// See Holdings and Locker for these.
ReferenceId open_reference();
bool is_open(ReferenceId reference);
void close_reference(ReferenceId reference);
void unpin(ReferenceId reference, PinId pin);
void prolong(ReferenceId reference, PinId pin, Lifetime lifetime);
bool release_lock(const ResourceId& resource, Owner owner);
bool is_covered(const LockPath& path, Mode mode);
void announce_gap_interest(GapTopic topic, Owner owner = Owner::Transaction);

// A reference that is closed, at the latest, when the current memory context is reset.
ReferenceId open_reference_in_context();

// The mode that the owner has taken by hand and not yet given back, if any.
std::optional<Mode> counted_mode(const ResourceId& resource, Owner owner);

// Whether any of this session's owners keeps others from inserting below the key.
bool guards_gap_below(const ResourceId& key);

bool would_grant(const ResourceId& resource, Mode mode);
bool is_held_against(const ResourceId& resource, Mode mode);

} // namespace mssql_locks
