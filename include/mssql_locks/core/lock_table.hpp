// One session's door to the shared table: single locks, with no hierarchy and no lifetimes. Nothing here sleeps or
// throws once the constructor has run.
//
// A Platform provides latch(n) and unlatch(n) for kLatchCount latches, wake(session) and Allocator<T>.
#pragma once

#include "mssql_locks/core/index_cache.hpp"
#include "mssql_locks/core/lock_queue.hpp"

#include <boost/container/vector.hpp>

namespace mssql_locks {

template <class Platform, class Element>
using Vector = boost::container::vector<Element, typename Platform::template Allocator<Element>>;

enum class Outcome : std::uint8_t {
    Granted,
    MustWait, // queued; the session will be woken
    Refused,  // would have had to wait
    TableFull,
    OverQuota,
};

// Where a lock is in the shared table.
struct GrantRef {
    SlotIndex head = kNoSlot;
    SlotIndex grant = kNoSlot;
    std::uint32_t hash = 0;

    bool exists() const { return grant != kNoSlot; }
};

struct SingleRequest {
    const ResourceId& resource;
    std::string_view label;
    Mode requested;
    Mode target; // `requested` combined with what the owner holds
    Owner owner;
    bool may_wait;
};

template <class Platform>
class LockTable {
public:
    LockTable(Platform& platform, SharedState& shared, SessionId session)
        : platform_(platform), shared_(shared), session_(session), space_(session), self_(shared.sessions[session]),
          slots_(platform, shared.slot_pool, shared.cache_batch, self_.cached_slots),
          labels_(platform, shared.label_pool, shared.cache_batch, self_.cached_labels),
          to_wake_(shared.session_count) {}

    Platform& platform() const { return platform_; }
    SharedState& shared() const { return shared_; }
    SessionId session() const { return session_; }
    SessionState& self() const { return self_; }
    SpaceId space() const { return space_; }
    SpaceState& space_state() const { return shared_.spaces[space_]; }
    bool is_guest() const { return space_ != session_; }

    // Makes the session a guest of that space, or brings it back to its own. It must neither hold nor await a lock.
    void move_to(SpaceId space) {
        if (is_guest())
            --space_state().guests;
        self_.space = space_ = space;
        if (is_guest())
            ++space_state().guests;
    }

    // Takes a lock, or converts it if `ref` exists; otherwise only `ref.hash` is read. After MustWait the caller must
    // call finish_wait().
    Outcome request(GrantRef& ref, const SingleRequest& request) {
        if (ref.exists()) {
            const LatchGuard guard(platform_, SharedState::partition_of(ref.hash));
            LockQueue queue(shared_, ref.head);
            if (queue.holders_block(space_, request.target))
                return enqueue(queue, ref, ref.grant, request);
            queue.set_mode(ref.grant, request.target);
            return Outcome::Granted;
        }

        const SlotIndex slot = slots_.take();
        if (slot == kNoSlot)
            return Outcome::TableFull;
        const Outcome outcome = request_new(ref, slot, request);
        if (outcome == Outcome::Refused)
            slots_.give(slot);
        send_wakeups();
        return outcome;
    }

    // To be set before a request that may wait.
    void set_stake(Stake stake) { self_.stake = stake; }

    WaitState wait_state() const { return self_.state.load(); }

    // Ends the wait, leaving the queue if it is still in it. Returns whether the lock was granted, which can happen up
    // to the last moment.
    bool finish_wait(GrantRef& ref) {
        if (wait_state() == WaitState::Waiting) {
            {
                const LatchGuard guard(platform_, SharedState::partition_of(ref.hash));
                if (wait_state() == WaitState::Waiting)
                    evict_waiter(session_, WaitState::Idle);
            }
            send_wakeups();
        }
        const bool granted = self_.state.exchange(WaitState::Idle) == WaitState::Granted;
        if (granted)
            ref.grant = self_.wait.grant;
        else if (!self_.wait.has_grant)
            slots_.give(self_.wait.grant);
        return granted;
    }

    void weaken(const GrantRef& ref, Mode mode) {
        {
            const LatchGuard guard(platform_, SharedState::partition_of(ref.hash));
            LockQueue queue(shared_, ref.head);
            queue.set_mode(ref.grant, mode);
            grant_waiters(queue);
        }
        send_wakeups();
    }

    // Makes one lock of two that this space holds on a resource. The combined mode conflicts with nothing that both of
    // them agree with, so nobody else's standing changes.
    void merge(GrantRef& into, GrantRef from, Mode combined) {
        // The grant in the resource's own slot is the one to keep, since that slot stays in any case.
        if (from.grant == from.head) {
            const Grant& old = shared_.slots[into.grant].grant;
            Grant& survivor = shared_.slots[from.grant].grant;
            survivor.references.store(old.references.load(std::memory_order_relaxed), std::memory_order_relaxed);
            survivor.lasting.store(old.lasting.load(std::memory_order_relaxed), std::memory_order_relaxed);
            survivor.kept.store(old.kept.load(std::memory_order_relaxed), std::memory_order_relaxed);
            std::swap(into, from);
        }
        {
            const LatchGuard guard(platform_, SharedState::partition_of(into.hash));
            LockQueue(shared_, into.head).set_mode(into.grant, combined);
            release_under_latch(from);
        }
        send_wakeups();
    }

    // Gives a lock to a space that has no members. That lets no waiter through.
    void reassign(const GrantRef& ref, SpaceId space) {
        const LatchGuard guard(platform_, SharedState::partition_of(ref.hash));
        shared_.slots[ref.grant].grant.space = space;
    }

    // Grants a lock to a space that has no members, whoever else holds it. The result is absent if the table is full.
    GrantRef impose(const ResourceId& resource, std::string_view label, Mode mode, SpaceId space) {
        GrantRef ref{kNoSlot, slots_.take(), hash_of(resource)};
        if (!ref.exists())
            return ref;
        const LatchGuard guard(platform_, SharedState::partition_of(ref.hash));
        ref.head = find(resource, ref.hash);
        if (ref.head == kNoSlot)
            add_head(ref, ref.grant, resource, label);
        LockQueue(shared_, ref.head).add_grant(ref.grant, space, Owner::Transaction, mode);
        return ref;
    }

    void release(const GrantRef& ref) {
        {
            const LatchGuard guard(platform_, SharedState::partition_of(ref.hash));
            release_under_latch(ref);
        }
        send_wakeups();
    }

    // Releases the lock by the next flush_releases(), together with others that share its latch.
    void release_soon(const GrantRef& ref) {
        const unsigned partition = SharedState::partition_of(ref.hash);
        ReleaseBatch& batch = batches_[partition];
        __builtin_prefetch(&shared_.slots[ref.head], 1);
        prefetch_bucket(ref.hash);
        batch.locks[batch.count++] = ref;
        if (batch.count == batch.locks.size())
            release_batch(partition);
    }

    void flush_releases() {
        for (unsigned partition = 0; partition < kPartitionCount; ++partition) {
            if (batches_[partition].count != 0)
                release_batch(partition);
        }
    }

    // Whether a request would be granted now. Takes nothing.
    bool would_grant(const ResourceId& resource, Mode mode) const {
        return inspect(resource, true, [&](LockQueue& queue) { return queue.admits(space_, mode); });
    }

    // Whether another space holds the resource in a mode that conflicts.
    bool is_held_against(const ResourceId& resource, Mode mode) const {
        return inspect(resource, false, [&](LockQueue& queue) { return queue.holders_block(space_, mode); });
    }

    // Whether some member of this space keeps the resource in that mode, or a stronger one, to its transaction's end.
    bool is_kept_by_space(const ResourceId& resource, Mode mode) const {
        return inspect(resource, false, [&](const LockQueue& queue) {
            return queue.any_grant([&](const Grant& held, SlotIndex) {
                return held.space == space_ && held.owner == Owner::Transaction && includes(held.mode, mode) &&
                       includes(held.kept.load(std::memory_order_relaxed), mode);
            });
        });
    }

    // Returns look(queue) under the resource's latch, or `otherwise` if nobody holds it.
    template <class Look>
    bool inspect(const ResourceId& resource, bool otherwise, Look look) const {
        const std::uint32_t hash = hash_of(resource);
        const LatchGuard guard(platform_, SharedState::partition_of(hash));
        const SlotIndex head = find(resource, hash);
        if (head == kNoSlot)
            return otherwise;
        LockQueue queue(shared_, head);
        return look(queue);
    }

    void prefetch_bucket(std::uint32_t hash) const { __builtin_prefetch(&shared_.bucket_of(hash), 1); }

    // Takes a waiter out of its queue, whose latch the caller holds; send_wakeups() must follow.
    void evict_waiter(SessionId session, WaitState state) {
        LockQueue queue(shared_, shared_.sessions[session].wait.head);
        queue.remove_waiter(session);
        shared_.sessions[session].state.store(state);
        if (session != session_)
            to_wake_[wake_count_++] = session;
        grant_waiters(queue);
    }

    // Examines the queue of a session that waits, whose latch the caller holds; send_wakeups() must follow.
    void reconsider_wait(SessionId session) {
        LockQueue queue(shared_, shared_.sessions[session].wait.head);
        if (const SpaceId space = shared_.space_of(session); queue.held_by(space))
            queue.promote_members_of(space);
        grant_waiters(queue);
    }

    // Waking is a system call that may yield the processor, so it is left until no latch is held.
    void send_wakeups() {
        while (wake_count_ != 0)
            platform_.wake(to_wake_[--wake_count_]);
    }

    // For whatever else needs a slot's room. kNoSlot if the table is full.
    SlotIndex take_slot() { return slots_.take(); }
    void give_slot(SlotIndex slot) { slots_.give(slot); }

    void open_reserve(bool is_open) { slots_.open_reserve(is_open); }

    void return_cached_slots() {
        slots_.drain();
        labels_.drain();
    }

private:
    struct ReleaseBatch {
        std::uint32_t count;
        std::array<GrantRef, 16> locks;
    };

    void release_under_latch(const GrantRef& ref) {
        LockQueue queue(shared_, ref.head);
        queue.remove_grant(ref.grant);
        if (queue.head().first_waiter != kNoSession)
            grant_waiters(queue);
        if (ref.grant != ref.head)
            slots_.give(ref.grant);
        // With no holder left the first waiter would have been granted, so there is no waiter either.
        if (queue.head().first_grant != kNoSlot)
            return;
        link_to(ref.head, ref.hash) = queue.head().next_in_bucket;
        free_label(queue.head().label);
        slots_.give(ref.head);
    }

    [[gnu::flatten, gnu::noinline]] void release_batch(unsigned partition) {
        ReleaseBatch& batch = batches_[partition];
        {
            const LatchGuard guard(platform_, partition);
            for (std::uint32_t i = 0; i < batch.count; ++i)
                release_under_latch(batch.locks[i]);
        }
        batch.count = 0;
        send_wakeups();
    }

    SlotIndex find(const ResourceId& resource, std::uint32_t hash) const {
        SlotIndex slot = shared_.bucket_of(hash);
        while (slot != kNoSlot && shared_.slots[slot].head.id != resource)
            slot = shared_.slots[slot].head.next_in_bucket;
        return slot;
    }

    SlotIndex& link_to(SlotIndex head, std::uint32_t hash) const {
        SlotIndex* link = &shared_.bucket_of(hash);
        while (*link != head)
            link = &shared_.slots[*link].head.next_in_bucket;
        return *link;
    }

    void add_head(GrantRef& ref, SlotIndex slot, const ResourceId& resource, std::string_view name) {
        SlotIndex& bucket = shared_.bucket_of(ref.hash);
        const SlotIndex label = name.empty() ? kNoSlot : store_label(name);
        shared_.slots[slot].head = {resource, bucket, label, 0, 0, kNoSlot, kNoSession, kNoSession};
        ref.head = bucket = slot;
    }

    Outcome request_new(GrantRef& ref, SlotIndex slot, const SingleRequest& request) {
        const LatchGuard guard(platform_, SharedState::partition_of(ref.hash));
        ref.head = find(request.resource, ref.hash);
        const bool is_first = ref.head == kNoSlot;
        if (is_first)
            add_head(ref, slot, request.resource, request.label);
        LockQueue queue(shared_, ref.head);
        if (!is_first && !queue.admits(space_, request.target))
            return enqueue(queue, ref, slot, request);
        queue.add_grant(slot, space_, request.owner, request.target);
        ref.grant = slot;
        if (!is_first && queue.head().first_waiter != kNoSession)
            promote_fellows(queue);
        return Outcome::Granted;
    }

    [[gnu::noinline]] Outcome enqueue(LockQueue& queue, const GrantRef& ref, SlotIndex grant,
                                      const SingleRequest& request) {
        if (!request.may_wait)
            return Outcome::Refused;
        Wait& wait = self_.wait;
        wait.head = ref.head;
        wait.grant = grant;
        wait.requested = request.requested;
        wait.target = request.target;
        wait.owner = request.owner;
        wait.has_grant = ref.exists();
        wait.converting = ref.exists() || queue.held_by(space_);
        wait.ticket = ++shared_.last_ticket;
        queue.add_waiter(session_);
        self_.wait_partition.store(static_cast<std::uint8_t>(SharedState::partition_of(ref.hash)));
        // Sequentially consistent: of two sessions that begin to wait at once, at least one sees the other.
        self_.state.store(WaitState::Waiting);
        self_.waits.increment();
        return Outcome::MustWait;
    }

    [[gnu::noinline]] void grant_waiters(LockQueue& queue) {
        queue.grant_waiters([this](SessionId session) { to_wake_[wake_count_++] = session; });
    }

    [[gnu::noinline]] void promote_fellows(LockQueue& queue) {
        if (queue.promote_members_of(space_))
            grant_waiters(queue);
    }

    // A name is cut short rather than fail the request when the pool is dry.
    [[gnu::noinline]] SlotIndex store_label(std::string_view text) {
        text = text.substr(0, kMaxLabelBytes);
        SlotIndex first = kNoSlot;
        for (SlotIndex* link = &first; !text.empty() && (*link = labels_.take()) != kNoSlot;) {
            LabelChunk& chunk = shared_.labels[*link];
            chunk.next = kNoSlot;
            chunk.length = static_cast<std::uint8_t>(text.copy(chunk.text.data(), chunk.text.size()));
            text.remove_prefix(chunk.length);
            link = &chunk.next;
        }
        return first;
    }

    void free_label(SlotIndex chunk) {
        while (chunk != kNoSlot) {
            const SlotIndex next = shared_.labels[chunk].next;
            labels_.give(chunk);
            chunk = next;
        }
    }

    Platform& platform_;
    SharedState& shared_;
    SessionId session_;
    SpaceId space_;
    SessionState& self_;
    IndexCache<Platform> slots_;
    IndexCache<Platform> labels_;
    Vector<Platform, SessionId> to_wake_; // each session can be granted once while we hold the latches
    std::size_t wake_count_ = 0;
    std::array<ReleaseBatch, kPartitionCount> batches_{};
};

} // namespace mssql_locks
