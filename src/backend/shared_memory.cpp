#include "mssql_locks/backend/shared_memory.hpp"

#include "mssql_locks/backend/watcher.hpp"

#include <new>

extern "C" {
#include "access/twophase.h"
}

namespace mssql_locks {

namespace {

constexpr const char* kName = "mssql_locks";

SharedState* state = nullptr;
MemoryContext core_context = nullptr;

// The stand-ins of prepared transactions come last among the PGPROCs.
int space_count() {
    return max_prepared_xacts == 0 ? MaxBackends : MaxBackends + NUM_AUXILIARY_PROCS + max_prepared_xacts;
}

void attach_lock_table(void* memory, bool is_new) {
    state = is_new ? SharedState::create(memory, settings.max_locks, space_count()) : static_cast<SharedState*>(memory);
    // Enough for a statement to get as far as escalating, which comes early in a table that is nearly full.
    constexpr int kLargestReserve = 5000;
    state->slot_pool.reserve = std::min(settings.max_locks / 8 + 8, kLargestReserve);
}

} // namespace

const SharedRegion kLockTableRegion{kName, shared_state_bytes, attach_lock_table};

void request_shared_memory(SharedRegions regions) {
    if (space_count() >= kNoSession)
        ereport(FATAL, errcode(ERRCODE_CONFIGURATION_LIMIT_EXCEEDED),
                errmsg("mssql_locks supports at most %d server processes and prepared transactions", kNoSession - 1),
                errhint("Lower max_connections or max_prepared_transactions."));
    for (const SharedRegion* region : regions)
        RequestAddinShmemSpace(region->size());
    RequestNamedLWLockTranche(kName, kHistoryLatch + 1);
    core_context = AllocSetContextCreate(TopMemoryContext, "mssql_locks session", ALLOCSET_START_SMALL_SIZES);
}

void attach_shared_memory(SharedRegions regions) {
    LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
    PostgresPlatform::latches = GetNamedLWLockTranche(kName);
    for (const SharedRegion* region : regions) {
        bool found = false;
        void* memory = ShmemInitStruct(region->name, region->size(), &found);
        region->attach(memory, !found);
    }
    LWLockRelease(AddinShmemInitLock);
}

void initialize_latch(LWLock& latch) {
    LWLockInitialize(&latch, PostgresPlatform::latches[0].lock.tranche);
}

bool is_preloaded() {
    return state != nullptr;
}

void require_preload() {
    if (!is_preloaded())
        ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
                errmsg("mssql_locks must be loaded via shared_preload_libraries"),
                errhint("Add mssql_locks to shared_preload_libraries and restart the server."));
}

SharedState& shared_state() {
    require_preload();
    return *state;
}

std::size_t shared_state_bytes() {
    return SharedState::size_for(settings.max_locks, space_count());
}

void PostgresPlatform::wake(SessionId session) {
    watcher->woke(session);
    SetLatch(&proc_of(session)->procLatch);
}

void* allocate_for_core(std::size_t bytes) {
    void* memory = AllocHugeSizeIsValid(bytes)
                       ? MemoryContextAllocExtended(core_context, bytes, MCXT_ALLOC_HUGE | MCXT_ALLOC_NO_OOM)
                       : nullptr;
    if (memory == nullptr)
        throw std::bad_alloc();
    return memory;
}

} // namespace mssql_locks
