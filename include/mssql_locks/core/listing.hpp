// Copies out what the shared table holds, a little at a time, so that looking never holds up locking.
#pragma once

#include "mssql_locks/core/lock_queue.hpp"

#include <algorithm>

namespace mssql_locks {

enum class RequestStatus : std::uint8_t { Grant, Convert, Wait };

struct LockRecord {
    ResourceId resource;
    SlotIndex slot; // with `status`, identifies the request while it lasts
    SpaceId space;
    SessionId waiter; // kNoSession for a grant
    std::uint16_t references;
    Mode mode;
    Owner owner;
    RequestStatus status;
    bool lasting;
    std::uint32_t label_offset;
    std::uint32_t label_length;
};

// Room that the caller provides. The counts go on rising past the capacities, and so tell how much a retry needs.
struct ListingBuffer {
    LockRecord* records = nullptr;
    std::size_t record_capacity = 0;
    std::size_t record_count = 0;
    char* text = nullptr;
    std::size_t text_capacity = 0;
    std::size_t text_length = 0;

    bool overflowed() const { return record_count > record_capacity || text_length > text_capacity; }
    std::string_view label_of(const LockRecord& record) const {
        return {text + record.label_offset, record.label_length};
    }
};

// Adds the requests for one resource, whose latch the caller holds.
inline void list_resource(SharedState& shared, const LockQueue& queue, ListingBuffer& out) {
    LockRecord record{};
    record.resource = queue.head().id;
    record.waiter = kNoSession;
    if (queue.head().label != kNoSlot) {
        Label label;
        shared.copy_label(queue.head(), label);
        record.label_offset = static_cast<std::uint32_t>(out.text_length);
        record.label_length = static_cast<std::uint32_t>(label.length);
        out.text_length += label.length;
        if (out.text_length <= out.text_capacity)
            std::copy_n(label.text.begin(), label.length, out.text + record.label_offset);
    }
    const auto add = [&](SlotIndex slot, SpaceId space, Mode mode, Owner owner, RequestStatus status) {
        record.slot = slot;
        record.space = space;
        record.mode = mode;
        record.owner = owner;
        record.status = status;
        if (out.record_count < out.record_capacity)
            out.records[out.record_count] = record;
        ++out.record_count;
        return false;
    };
    queue.any_grant([&](const Grant& held, SlotIndex slot) {
        record.references = held.references.load(std::memory_order_relaxed);
        record.lasting = held.lasting.load(std::memory_order_relaxed);
        return add(slot, held.space, held.mode, held.owner, RequestStatus::Grant);
    });
    record.references = 1;
    record.lasting = false;
    queue.any_waiter([&](const Wait& wait, SessionId session) {
        record.waiter = session;
        return add(wait.grant, shared.space_of(session), wait.requested, wait.owner,
                   wait.has_grant ? RequestStatus::Convert : RequestStatus::Wait);
    });
}

// Fills `out` from a run of buckets that starts at `first`, and returns where the next run starts. Each resource is
// seen at one moment; the table as a whole is not.
template <class Platform>
std::uint32_t list_buckets(Platform& platform, SharedState& shared, std::uint32_t first, ListingBuffer& out) {
    constexpr std::uint32_t kRunLength = 256;
    constexpr std::uint32_t kLookAhead = 16;
    const std::uint32_t per_partition = shared.bucket_count / kPartitionCount;
    const std::uint32_t partition = first / per_partition;
    const std::uint32_t end = std::min(first + kRunLength, (partition + 1) * per_partition);

    out.record_count = out.text_length = 0;
    const LatchGuard guard(platform, partition);
    for (std::uint32_t bucket = first; bucket < end; ++bucket) {
        if (bucket + kLookAhead < end)
            __builtin_prefetch(&shared.slots[shared.buckets[bucket + kLookAhead]]);
        for (SlotIndex head = shared.buckets[bucket]; head != kNoSlot; head = shared.slots[head].head.next_in_bucket)
            list_resource(shared, LockQueue(shared, head), out);
    }
    return end;
}

// Calls look(wait, queue) under the latch if the session waits, and says whether it does. `look` must not fail.
template <class Platform, class Look>
bool inspect_wait(Platform& platform, SharedState& shared, SessionId session, Look look) {
    const SessionState& state = shared.sessions[session];
    if (state.state.load() != WaitState::Waiting)
        return false;
    const unsigned partition = state.wait_partition.load();
    const LatchGuard guard(platform, partition);
    // It may have moved on to a wait that another latch guards.
    if (state.state.load() != WaitState::Waiting || state.wait_partition.load() != partition)
        return false;
    look(state.wait, LockQueue(shared, state.wait.head));
    return true;
}

struct TableStatistics {
    std::uint64_t slots_total = 0;
    std::uint64_t slots_free = 0; // in the pool or in a session's cache
    std::uint64_t labels_total = 0;
    std::uint64_t labels_free = 0;
    std::uint64_t requests = 0;
    std::uint64_t waits = 0;
    std::uint64_t timeouts = 0;
    std::uint64_t deadlocks = 0;
    std::uint64_t escalations = 0;
};

template <class Platform>
TableStatistics read_statistics(Platform& platform, SharedState& shared) {
    TableStatistics total;
    // Keeps batches from moving between the pools and the caches, where they would be counted twice or not at all.
    const LatchGuard guard(platform, kPoolLatch);
    total.slots_total = shared.slot_pool.capacity();
    total.slots_free = shared.slot_pool.available();
    total.labels_total = shared.label_pool.capacity();
    total.labels_free = shared.label_pool.available();
    std::for_each(shared.sessions, shared.sessions + shared.session_count, [&](const SessionState& session) {
        total.slots_free += session.cached_slots.get();
        total.labels_free += session.cached_labels.get();
        total.requests += session.requests.get();
        total.waits += session.waits.get();
        total.timeouts += session.timeouts.get();
        total.deadlocks += session.deadlocks.get();
        total.escalations += session.escalations.get();
    });
    total.slots_free = std::min(total.slots_free, total.slots_total);
    return total;
}

} // namespace mssql_locks
