#include "mssql_locks/core/shared_state.hpp"

#include <algorithm>
#include <memory>
#include <new>

namespace mssql_locks {

namespace {

// Where each array starts, in bytes from the header.
struct Layout {
    Layout(std::uint32_t max_locks, std::uint32_t max_sessions)
        : label_count(max_locks / 2), bucket_count((max_locks / kPartitionCount + 1) * kPartitionCount),
          sessions(place<SessionState>(max_sessions)), spaces(place<SpaceState>(max_sessions)),
          slots(place<Slot>(max_locks + 1)), labels(place<LabelChunk>(label_count + 1)),
          buckets(place<SlotIndex>(bucket_count)) {}

    template <class Element>
    std::size_t place(std::size_t count) {
        const std::size_t start = end;
        end += (count * sizeof(Element) + kCacheLine - 1) / kCacheLine * kCacheLine;
        return start;
    }

    std::size_t end = sizeof(SharedState);
    std::uint32_t label_count;
    std::uint32_t bucket_count;
    std::size_t sessions;
    std::size_t spaces;
    std::size_t slots;
    std::size_t labels;
    std::size_t buckets;
};

template <class Element>
Element* array_at(void* memory, std::size_t offset) {
    return static_cast<Element*>(static_cast<void*>(static_cast<char*>(memory) + offset));
}

} // namespace

std::size_t SharedState::size_for(std::uint32_t max_locks, std::uint32_t max_sessions) {
    return Layout(max_locks, max_sessions).end;
}

SharedState* SharedState::create(void* memory, std::uint32_t max_locks, std::uint32_t max_sessions) {
    const Layout layout(max_locks, max_sessions);
    auto* state = new (memory) SharedState{};

    state->sessions = array_at<SessionState>(memory, layout.sessions);
    state->session_count = max_sessions;
    std::uninitialized_value_construct_n(state->sessions, max_sessions);
    state->spaces = array_at<SpaceState>(memory, layout.spaces);
    std::uninitialized_value_construct_n(state->spaces, max_sessions);
    for (std::uint32_t session = 0; session < max_sessions; ++session)
        state->sessions[session].space = static_cast<SpaceId>(session);

    state->slots = array_at<Slot>(memory, layout.slots);
    state->labels = array_at<LabelChunk>(memory, layout.labels);
    state->slot_pool.manage(state->slots, max_locks);
    state->label_pool.manage(state->labels, layout.label_count);

    state->buckets = array_at<SlotIndex>(memory, layout.buckets);
    state->bucket_count = layout.bucket_count;
    std::fill_n(state->buckets, layout.bucket_count, kNoSlot);

    // A cache holds up to two batches, so all of them together hide at most a sixteenth of the table.
    state->cache_batch = std::clamp(max_locks / (32 * max_sessions), 1U, kMaxCacheBatch);
    return state;
}

void SharedState::copy_label(const ResourceHead& head, Label& label) const {
    label.length = 0;
    for (SlotIndex chunk = head.label; chunk != kNoSlot; chunk = labels[chunk].next) {
        std::copy_n(labels[chunk].text.begin(), labels[chunk].length, label.text.begin() + label.length);
        label.length += labels[chunk].length;
    }
}

} // namespace mssql_locks
