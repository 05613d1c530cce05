// Totals of locks, waits and escalations by index, and of waits for latches. Nothing here can fail.
#pragma once

#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

struct LockCounts {
    std::uint64_t locks;
    std::uint64_t waits;
    std::uint64_t wait_microseconds;
};

struct IndexCounts {
    LockCounts rows;
    LockCounts pages;
    std::uint64_t escalation_attempts;
    std::uint64_t escalations;
};

// Of a fixed size: an index that has long been unused gives way to a new one, and begins again at zero.
extern const SharedRegion kIndexCountsRegion;

// Adds the locks that this session has counted in private.
void publish_index_usage();

// These two ignore a resource that is neither a row nor a page.
void count_index_wait(const ResourceId& resource);
void count_index_wait_time(const ResourceId& resource, std::uint64_t microseconds);

IndexCounts index_counts(Oid database, HobtId hobt);
void reset_index_counts();

inline constexpr std::array<const char*, 4> kLatchClasses = {"LOCK_HASH", "LOCK_FREE_LIST", "ROLE_QUOTA", "REPORTS"};

struct LatchCounts {
    std::uint64_t waits;
    std::uint64_t microseconds;
    std::uint64_t longest_microseconds;
};

extern const SharedRegion kLatchCountsRegion;

// By position in kLatchClasses.
LatchCounts latch_counts(std::size_t latch_class);
void reset_latch_counts();

} // namespace mssql_locks
