#include "mssql_locks/backend/homes.hpp"

#include <memory>

namespace mssql_locks {

namespace {

struct alignas(kCacheLine) SharedErrand {
    LWLock latch; // taken after any other
    Errand errand;
    Verdict verdict;
};

struct alignas(kCacheLine) Header {
    int64 server;
};

Header* header = nullptr;
SharedErrand* errands = nullptr;
bool has_errand = false;
int64 rows_elsewhere = 0;

std::size_t region_size() {
    return sizeof(Header) + MaxBackends * sizeof(SharedErrand);
}

void attach_region(void* memory, bool is_new) {
    header = static_cast<Header*>(memory);
    errands = static_cast<SharedErrand*>(static_cast<void*>(header + 1));
    if (!is_new)
        return;
    uint64 drawn = 0;
    if (!pg_strong_random(&drawn, sizeof(drawn)))
        ereport(FATAL, errcode(ERRCODE_INTERNAL_ERROR), errmsg("could not generate a random server identifier"));
    header->server = static_cast<int64>(drawn >> 1U | 1U);
    std::uninitialized_value_construct_n(errands, MaxBackends);
    std::for_each(errands, errands + MaxBackends, [](SharedErrand& shared) { initialize_latch(shared.latch); });
}

template <class Use>
void with_errand(SessionId session, Use use) {
    SharedErrand& shared = errands[session];
    LWLockAcquire(&shared.latch, LW_EXCLUSIVE);
    use(shared);
    LWLockRelease(&shared.latch);
}

template <class Change>
void change_own_errand(Change change) {
    has_errand = true;
    with_errand(session_of(MyProc), [&](SharedErrand& shared) { change(shared.errand); });
}

} // namespace

const SharedRegion kHomesRegion{"mssql_locks homes", region_size, attach_region};

int64 server_id() {
    require_preload();
    return header->server;
}

Errand errand_of(SessionId session) {
    Errand errand;
    with_errand(session, [&](const SharedErrand& shared) { errand = shared.errand; });
    if (!errand.is_from_elsewhere)
        errand.home = {header->server, proc_of(session)->pid, compat::transaction_number(proc_of(session))};
    return errand;
}

void work_for(const Home& home) {
    change_own_errand([&](Errand& errand) {
        errand.home = home;
        errand.is_from_elsewhere = true;
    });
}

void note_statement_sent() {
    change_own_errand([](Errand& errand) {
        errand.uses_shards = true;
        ++errand.statements_sent;
    });
}

void end_errand(XactEvent event) {
    if (likely(!has_errand) || event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PARALLEL_PRE_COMMIT ||
        event == XACT_EVENT_PRE_PREPARE)
        return;
    change_own_errand([](Errand& errand) { errand.is_from_elsewhere = errand.uses_shards = false; });
    has_errand = false;
    rows_elsewhere = 0;
}

int64 work_elsewhere() {
    return rows_elsewhere;
}

void add_work_elsewhere(int64 rows) {
    if (has_errand)
        rows_elsewhere = std::max<int64>(rows_elsewhere + rows, 0);
}

void leave_verdict(SessionId session, const Verdict& verdict) {
    with_errand(session, [&](SharedErrand& shared) { shared.verdict = verdict; });
}

std::optional<Verdict> verdict_on(SessionId session, TimestampTz wait_started) {
    std::optional<Verdict> found;
    with_errand(session, [&](const SharedErrand& shared) {
        if (wait_started != 0 && shared.verdict.wait_started == wait_started)
            found = shared.verdict;
    });
    return found;
}

} // namespace mssql_locks
