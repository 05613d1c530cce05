#include "mssql_locks/backend/native_waits.hpp"

#include "mssql_locks/backend/fence.hpp"

namespace mssql_locks {

namespace {

struct NativeWait {
    ForeignWait edge;
    uint64 started; // tells one wait from the process's next

    bool operator<(const NativeWait& other) const {
        return std::tie(edge.waiter, edge.blocker, started) <
               std::tie(other.edge.waiter, other.edge.blocker, other.started);
    }
};

// A parallel group counts as its leader, who cannot finish before its workers do.
void add_waits_of(PGPROC* proc, ContextArray<NativeWait>& waits) {
    const PGPROC* leader = proc->lockGroupLeader;
    const SessionId waiter = session_of(leader != nullptr ? leader : proc);
    const uint64 started = pg_atomic_read_u64(&proc->waitStart);
    ArrayType* blockers = DatumGetArrayTypeP(DirectFunctionCall1(pg_blocking_pids, Int32GetDatum(proc->pid)));
    const auto* pids = static_cast<const int32*>(static_cast<const void*>(ARR_DATA_PTR(blockers)));
    for (int i = 0; i < ArrayGetNItems(ARR_NDIM(blockers), ARR_DIMS(blockers)); ++i) {
        const SessionId blocker = session_of(BackendPidGetProc(pids[i]));
        if (waiter != kNoSession && blocker != kNoSession)
            waits.push_back({{waiter, blocker}, started});
    }
}

// Sorted. The unlatched look at waitLock only spares us asking about those who do not wait.
ContextArray<NativeWait> read_native_waits() {
    ContextArray<NativeWait> waits;
    for (int number = 0; number < MaxBackends; ++number) {
        if (PGPROC* proc = GetPGProcByNumber(number); proc->waitLock != nullptr)
            add_waits_of(proc, waits);
    }
    std::sort(waits.begin(), waits.end());
    return waits;
}

// The waits are read one process at a time. Those found twice over all held together between the two readings.
ContextArray<ForeignWait> read_lasting_waits() {
    ContextArray<ForeignWait> lasting;
    const ContextArray<NativeWait> earlier = read_native_waits();
    for (const NativeWait& wait : read_native_waits()) {
        if (std::binary_search(earlier.begin(), earlier.end(), wait))
            lasting.push_back(wait.edge);
    }
    return lasting;
}

} // namespace

void break_lasting_cycles(Session& self) {
    if (!self.detector.may_lead_to([](SpaceId space) {
            const PGPROC* proc = proc_of(space);
            return proc->waitLock != nullptr || proc->lockGroupLeader != nullptr || shared_state().is_bound(space);
        })) {
        self.detector.check_lasting_wait();
        return;
    }

    MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks waits", ALLOCSET_DEFAULT_SIZES);
    MemoryContext outer = MemoryContextSwitchTo(scratch);
    const ContextArray<ForeignWait> waits = read_lasting_waits();
    self.detector.check_lasting_wait({waits.begin(), waits.size()});
    MemoryContextSwitchTo(outer);
    MemoryContextDelete(scratch);
}

} // namespace mssql_locks
