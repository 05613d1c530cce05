// This session's latest lock events. Recording never fails: without memory an event is dropped, and leaves a gap.
#pragma once

#include "mssql_locks/core/request.hpp"

namespace mssql_locks {

struct TraceEvent {
    std::uint64_t sequence;
    ResourceId resource;
    char* label; // may be null
    std::int64_t transaction;
    SlotIndex slot;
    std::uint32_t references;
    LockEvent event;
    Mode mode;
    Owner owner;
    bool lasting;
};

void trace_held_lock(LockEvent event, const HeldLock& lock, Mode mode);
void trace_failure(LockEvent event, const Obstacle& obstacle, const LockRequest& request);
void clear_trace();

// Oldest first.
std::size_t trace_length();
const TraceEvent& trace_event(std::size_t position);

} // namespace mssql_locks
