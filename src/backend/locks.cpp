#include "mssql_locks/backend/locks.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/lock_errors.hpp"
#include "mssql_locks/backend/prepared.hpp"
#include "mssql_locks/backend/role_quota.hpp"
#include "mssql_locks/backend/session.hpp"
#include "mssql_locks/backend/waiting.hpp"

namespace mssql_locks {

namespace {

Outcome acquire(Session& self, const LockRequest& request, bool may_wait) {
    return fenced([&] { return self.locker.acquire(request, may_wait); });
}

bool lacks_room(Outcome outcome) {
    return outcome == Outcome::TableFull || outcome == Outcome::OverQuota;
}

// As PostgreSQL reports it to clients: SET ROLE counts, and a SECURITY DEFINER function does not.
bool is_superuser_session() {
    return strcmp(GetConfigOption("is_superuser", false, false), "on") == 0;
}

// Repeats a request that has found no room, with what more the session can get.
Outcome find_room(Session& self, const LockRequest& request, Outcome outcome, bool may_wait) {
    bool uses_reserve = false;
    while (outcome == Outcome::OverQuota
               ? claim_more_locks(self)
               : outcome == Outcome::TableFull && !std::exchange(uses_reserve, true) && is_superuser_session()) {
        // The request has allocated its memory before, so no error can leave the reserve open.
        self.locker.table().open_reserve(uses_reserve);
        outcome = acquire(self, request, may_wait);
        self.locker.table().open_reserve(false);
    }
    return outcome;
}

// A scan that locks no rows asks only for this. PostgreSQL's own lock keeps the table as it is, so it can do without.
bool is_for_unlocked_read(const LockRequest& request) {
    return request.mode == Mode::SchS && request.lifetime == Lifetime::Pinned;
}

// Waits until the request could be granted, and keeps nothing. A place in a queue is borrowed from the reserve.
Attempt pass_without_slot(Session& self, LockRequest request, int timeout) {
    const Acquired nothing{request.mode, kNoPin, true};
    if (self.locker.table().would_grant(request.path.resource, request.mode))
        return {WaitResult::Granted, nothing};
    request.lifetime = Lifetime::Counted;
    const LockerLimits limits = settings.limits;
    prepare_to_wait(self);
    settings.limits.quota = ~std::uint32_t{0};
    self.locker.table().open_reserve(true);
    Outcome outcome = acquire(self, request, timeout != kNoWait);
    self.locker.table().open_reserve(false);
    settings.limits = limits;

    const WaitResult result = outcome == Outcome::MustWait ? sleep_on_lock(self, timeout) : WaitResult::Granted;
    if (result == WaitResult::GrantedAfterWait)
        outcome = self.locker.resume(request);
    if (outcome == Outcome::Granted)
        self.locker.release(request.path.resource, request.owner);
    self.locker.table().return_cached_slots();
    if (lacks_room(outcome))
        raise_no_room(outcome);
    return {outcome == Outcome::Refused ? WaitResult::TimedOut : result, nothing};
}

// The request has just been refused, or has found no room.
[[gnu::noinline]] Attempt persist(Session& self, const LockRequest& request, Outcome outcome, int timeout,
                                  bool needs_slot) {
    WaitResult result = WaitResult::Granted;
    timeout = resolve_timeout(timeout);
    outcome = find_room(self, request, outcome, false);
    if (outcome == Outcome::Refused && timeout != kNoWait) {
        // Asked again, because only a request that waits should pay for working out the stake.
        prepare_to_wait(self);
        outcome = find_room(self, request, acquire(self, request, true), true);
    }
    while (outcome == Outcome::MustWait) {
        result = sleep_on_lock(self, timeout);
        if (result != WaitResult::GrantedAfterWait)
            return {result, {}};
        outcome = find_room(self, request, self.locker.resume(request), true);
    }
    if (lacks_room(outcome) && (!needs_slot || is_for_unlocked_read(request)))
        return pass_without_slot(self, request, timeout);
    if (lacks_room(outcome))
        raise_no_room(outcome);
    return {outcome == Outcome::Granted ? result : WaitResult::TimedOut, self.locker.acquired()};
}

Attempt attempt(Session& self, const LockRequest& request, int timeout, bool needs_slot = true) {
    self.locker.table().self().requests.increment();
    const Outcome outcome = acquire(self, request, false);
    // Field by field: a wider load would stall on the stores that have just been made.
    if (const Acquired& acquired = self.locker.acquired(); likely(outcome == Outcome::Granted))
        return {WaitResult::Granted, {acquired.mode, acquired.pin, acquired.is_covered}};
    return persist(self, request, outcome, timeout, needs_slot);
}

// Like SQL Server's, a session holds its database in S from its first lock on. On a standby every request comes this
// way, since a promotion brings back the locks of prepared transactions.
[[gnu::noinline]] Attempt attempt_first(const LockRequest& request, int timeout) {
    Session& self = session();
    const bool is_restored = restore_prepared_locks();
    LockRequest database;
    database.path.resource.database = MyDatabaseId;
    database.mode = Mode::S;
    database.owner = Owner::SharedWorkspace;
    const Attempt first = attempt(self, database, timeout, !is_for_unlocked_read(request));
    if (!first.granted())
        return first;
    self.holds_database = is_restored && !first.acquired.is_covered;
    Attempt second = attempt(self, request, timeout);
    second.result = std::max(first.result, second.result);
    return second;
}

Attempt attempt_in_database(const LockRequest& request, int timeout) {
    if (likely(attached_session != nullptr && attached_session->holds_database))
        return attempt(*attached_session, request, timeout);
    return attempt_first(request, timeout);
}

[[gnu::noinline]] void note_failure(const LockRequest& request, WaitResult result) {
    Session& self = session();
    const bool timed_out = result == WaitResult::TimedOut;
    if (timed_out)
        self.locker.table().self().timeouts.increment();
    trace_failure(timed_out ? LockEvent::Timeout : LockEvent::Deadlock, self.locker.obstacle(), request);
}

Attempt attempt_and_count(const LockRequest& request, int timeout) {
    const Attempt result = attempt_in_database(request, timeout);
    if (unlikely(!result.granted()))
        note_failure(request, result.result);
    return result;
}

struct ContextReference {
    MemoryContextCallback callback;
    ReferenceId id;
};

} // namespace

int resolve_timeout(int timeout) {
    if (timeout != kSessionTimeout)
        return timeout;
    if (settings.lock_timeout >= 0)
        return settings.lock_timeout;
    return LockTimeout > 0 ? LockTimeout : kWaitForever;
}

[[gnu::flatten]] Attempt request_lock(const LockRequest& request, int timeout) {
    const Attempt result = attempt_and_count(request, timeout);
    if (unlikely(result.result == WaitResult::Deadlock))
        log_deadlock();
    return result;
}

[[gnu::flatten]] Attempt take_lock(const LockRequest& request, int timeout) {
    const Attempt result = attempt_and_count(request, timeout);
    if (unlikely(result.result == WaitResult::TimedOut))
        raise_timeout(session());
    if (unlikely(result.result == WaitResult::Deadlock))
        raise_deadlock();
    return result;
}

[[gnu::flatten]] Attempt try_lock(const LockRequest& request) {
    return attempt_in_database(request, kNoWait);
}

void expect_request(const ResourceId& resource) {
    const std::uint32_t hash = hash_of(resource);
    session().locker.prefetch(hash);
    __builtin_prefetch(&PostgresPlatform::latches[SharedState::partition_of(hash)], 1);
}

const Obstacle& last_obstacle() {
    return session().locker.obstacle();
}

ReferenceId open_reference() {
    Session& self = session();
    return fenced([&] { return self.locker.open_reference(); });
}

ReferenceId open_reference_in_context() {
    auto* holder = make_in_context<ContextReference>();
    holder->callback.func = [](void* id) { close_reference(*static_cast<ReferenceId*>(id)); };
    holder->callback.arg = &holder->id;
    MemoryContextRegisterResetCallback(CurrentMemoryContext, &holder->callback);
    holder->id = open_reference();
    return holder->id;
}

bool is_open(ReferenceId reference) {
    return attached_session != nullptr && attached_session->locker.is_open(reference);
}

void close_reference(ReferenceId reference) {
    if (attached_session != nullptr)
        attached_session->locker.close_reference(reference);
}

[[gnu::flatten]] void unpin(ReferenceId reference, PinId pin) {
    if (pin != kNoPin)
        session().locker.unpin(reference, pin);
}

[[gnu::flatten]] void prolong(ReferenceId reference, PinId pin, Lifetime lifetime) {
    if (pin != kNoPin)
        session().locker.prolong(reference, pin, lifetime);
}

[[gnu::flatten]] bool release_lock(const ResourceId& resource, Owner owner) {
    return session().locker.release(resource, owner);
}

bool is_covered(const LockPath& path, Mode mode) {
    return session().locker.is_covered(path, mode);
}

void announce_gap_interest(GapTopic topic, Owner owner) {
    Session& self = session();
    fenced([&] { self.locker.announce(topic, owner); });
}

std::optional<Mode> counted_mode(const ResourceId& resource, Owner owner) {
    const HeldLock* lock = session().locker.find(resource, owner);
    if (lock == nullptr || lock->references == 0)
        return std::nullopt;
    return lock->counted;
}

bool guards_gap_below(const ResourceId& key) {
    for (std::size_t owner = 0; owner < kOwnerCount; ++owner) {
        const HeldLock* lock = session().locker.find(key, static_cast<Owner>(owner));
        if (lock != nullptr && guards_gap(lock->mode))
            return true;
    }
    return false;
}

bool would_grant(const ResourceId& resource, Mode mode) {
    Session& self = session();
    restore_prepared_locks();
    return self.locker.table().would_grant(resource, mode);
}

bool is_held_against(const ResourceId& resource, Mode mode) {
    const LockTable<PostgresPlatform>& table = session().locker.table();
    return !table.shared().is_surely_unheld(resource) && table.is_held_against(resource, mode);
}

} // namespace mssql_locks
