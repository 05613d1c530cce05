// The lock table's place in PostgreSQL's shared memory, and the Platform that the core runs on there.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/backend/settings.hpp"
#include "mssql_locks/backend/trace.hpp"
#include "mssql_locks/core/index_usage.hpp"

namespace mssql_locks {

// A piece of shared memory, aligned to a cache line. attach() runs again, on fresh memory, after a crash.
struct SharedRegion {
    const char* name;
    std::size_t (*size)();
    void (*attach)(void* memory, bool is_new);
};

// The core's latches come first.
inline constexpr unsigned kQuotaLatch = kLatchCount;
inline constexpr unsigned kHistoryLatch = kQuotaLatch + 1;

extern const SharedRegion kLockTableRegion;

using SharedRegions = std::initializer_list<const SharedRegion*>;

void request_shared_memory(SharedRegions regions);
void attach_shared_memory(SharedRegions regions);

// For a latch that lies in a region.
void initialize_latch(LWLock& latch);

bool is_preloaded();

// Raises an error unless the library was preloaded.
void require_preload();
SharedState& shared_state();
std::size_t shared_state_bytes();

// A session is known by the number of its PGPROC.
inline PGPROC* proc_of(SessionId session) {
    return GetPGProcByNumber(session);
}

// kNoSession unless the process is a backend.
inline SessionId session_of(const PGPROC* proc) {
    const int number = proc == nullptr ? MaxBackends : compat::proc_number(proc);
    return number < MaxBackends ? static_cast<SessionId>(number) : kNoSession;
}

inline bool is_parallel_worker(const PGPROC* proc) {
    const PGPROC* leader = proc->lockGroupLeader;
    return leader != nullptr && leader != proc;
}

// Memory for the core. It throws instead of raising an error; see fence.hpp.
void* allocate_for_core(std::size_t bytes);

template <class Element>
struct CoreAllocator {
    using value_type = Element;

    CoreAllocator() = default;
    template <class Other>
    CoreAllocator(const CoreAllocator<Other>& /*other*/) {}

    Element* allocate(std::size_t count) {
        // NOLINTNEXTLINE(bugprone-sizeof-expression): an element may well be a pointer
        return static_cast<Element*>(allocate_for_core(count * sizeof(Element)));
    }
    void deallocate(Element* elements, std::size_t /*count*/) { pfree(elements); }

    friend bool operator==(CoreAllocator /*a*/, CoreAllocator /*b*/) { return true; }
    friend bool operator!=(CoreAllocator /*a*/, CoreAllocator /*b*/) { return false; }
};

// None of these can raise an error.
struct PostgresPlatform {
    template <class Element>
    using Allocator = CoreAllocator<Element>;

    static void latch(unsigned number) {
        if (unlikely(!LWLockConditionalAcquire(&latches[number].lock, LW_EXCLUSIVE)))
            wait_for_latch(number);
    }
    static void unlatch(unsigned number) { LWLockRelease(&latches[number].lock); }
    static void wake(SessionId session);

    static void observe(LockEvent event, const HeldLock& lock, Mode mode) {
        if (unlikely(settings.trace))
            trace_held_lock(event, lock, mode);
    }

    // See counters.hpp.
    static void wait_for_latch(unsigned number);
    static IndexUsage& usage_of(const ResourceId& resource);
    static void count_escalation(Oid database, HobtId hobt, bool succeeded);

    static inline LWLockPadded* latches = nullptr;
};

} // namespace mssql_locks
