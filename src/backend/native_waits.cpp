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

void break_mixed_cycles(Session& self) {
    if (!self.detector.may_lead_to([](SessionId session) {
            const PGPROC* proc = proc_of(session);
            return proc->waitLock != nullptr || proc->lockGroupLeader != nullptr;
        }))
        return;

    MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks waits", ALLOCSET_DEFAULT_SIZES);
    MemoryContext outer = MemoryContextSwitchTo(scratch);
    const std::uint64_t last_ticket = shared_state().last_ticket;
    const ContextArray<ForeignWait> waits = read_lasting_waits();
    if (!waits.empty())
        self.detector.break_cycles({waits.begin(), waits.size(), last_ticket});
    MemoryContextSwitchTo(outer);
    MemoryContextDelete(scratch);
}

} // namespace mssql_locks
