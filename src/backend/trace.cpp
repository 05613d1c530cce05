#include "mssql_locks/backend/trace.hpp"

#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

namespace {

constexpr std::size_t kCapacity = std::size_t{256} * 1024;

TraceEvent* ring = nullptr;
std::uint64_t stored = 0;
std::uint64_t last_sequence = 0;

void* try_allocate(std::size_t bytes) {
    return MemoryContextAllocExtended(TopMemoryContext, bytes, MCXT_ALLOC_NO_OOM);
}

void free_label(const TraceEvent& event) {
    if (event.label != nullptr)
        pfree(event.label);
}

void record(TraceEvent event, std::string_view label) {
    event.sequence = ++last_sequence;
    if (ring == nullptr)
        ring = static_cast<TraceEvent*>(try_allocate(kCapacity * sizeof(TraceEvent)));
    if (ring == nullptr)
        return;
    // Locks are released after the transaction has given up its id.
    static int64 transaction = 0;
    if (const int64 current = compat::transaction_number(MyProc); current != 0)
        transaction = current;
    event.transaction = transaction;
    event.label = label.empty() ? nullptr : static_cast<char*>(try_allocate(label.size() + 1));
    if (event.label != nullptr)
        event.label[label.copy(event.label, label.size())] = '\0';

    TraceEvent& place = ring[stored % kCapacity];
    if (stored++ >= kCapacity)
        free_label(place);
    place = event;
}

} // namespace

void trace_held_lock(LockEvent event, const HeldLock& lock, Mode mode) {
    const SharedState& shared = shared_state();
    Label label;
    shared.copy_label(shared.slots[lock.shared.head].head, label);
    record({0, lock.resource, nullptr, 0, lock.shared.grant, std::max(lock.references, 1U), event, mode, lock.owner,
            lock.shown_lasting},
           label.view());
}

void trace_failure(LockEvent event, const Obstacle& obstacle, const LockRequest& request) {
    if (settings.trace)
        record({0, obstacle.resource, nullptr, 0, kNoSlot, 1, event, obstacle.requested, request.owner, false},
               obstacle.resource == request.path.resource ? request.label : std::string_view{});
}

void clear_trace() {
    std::for_each(ring, ring + trace_length(), free_label);
    stored = last_sequence = 0;
}

std::size_t trace_length() {
    return std::min<std::uint64_t>(stored, kCapacity);
}

const TraceEvent& trace_event(std::size_t position) {
    return ring[(stored - trace_length() + position) % kCapacity];
}

} // namespace mssql_locks
