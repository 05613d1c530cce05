#include "mssql_locks/monitor/activity.hpp"

#include "mssql_locks/backend/locks.hpp"

#include <memory>

namespace mssql_locks {

namespace {

constexpr auto kRelaxed = std::memory_order_relaxed;
constexpr std::size_t kWaitTypeCount = kWaitKinds.size() * kModeCount;

// Each field is true on its own, so a reader needs no latch.
struct alignas(kCacheLine) SharedActivity {
    std::atomic<int> pid;
    std::atomic<Mode> last_awaited;
    std::atomic<WaitKind> last_kind;
    alignas(sizeof(SessionOptions)) std::atomic<SessionOptions> options;
    std::atomic<TimestampTz> wait_started;
    std::atomic<TimestampTz> batch_started; // the latest in which a statement has ended
    std::atomic<TimestampTz> batch_ended;
    std::atomic<TimestampTz> earlier_batch_ended;
    std::atomic<TimestampTz> woken; // the only one that other sessions write
};
static_assert(std::atomic<SessionOptions>::is_always_lock_free);

struct alignas(kCacheLine) SharedTotals {
    std::atomic<std::uint64_t> count;
    std::atomic<std::uint64_t> microseconds;
    std::atomic<std::uint64_t> longest_microseconds;
    std::atomic<std::uint64_t> signal_microseconds;
};

SharedTotals* totals = nullptr;
SharedActivity* activities = nullptr;

bool awaits_cleanup = false;
bool next_transaction_is_chained = false;

std::size_t region_size() {
    return kWaitTypeCount * sizeof(SharedTotals) + MaxBackends * sizeof(SharedActivity);
}

void attach_region(void* memory, bool is_new) {
    totals = static_cast<SharedTotals*>(memory);
    activities = static_cast<SharedActivity*>(static_cast<void*>(totals + kWaitTypeCount));
    if (is_new) {
        std::uninitialized_value_construct_n(totals, kWaitTypeCount);
        std::uninitialized_value_construct_n(activities, MaxBackends);
    }
}

SharedTotals& totals_of(Mode mode, WaitKind kind) {
    return totals[static_cast<std::size_t>(mode) + static_cast<std::size_t>(kind) * kModeCount];
}

SharedActivity& own_activity() {
    return activities[compat::proc_number(MyProc)];
}

IsolationLevel isolation_level(int native) {
    constexpr std::array<IsolationLevel, 5> kChosen = {IsolationLevel::ReadUncommitted, IsolationLevel::ReadCommitted,
                                                       IsolationLevel::RepeatableRead, IsolationLevel::Serializable,
                                                       IsolationLevel::Snapshot};
    if (settings.isolation_level != kDefaultLevel)
        return kChosen[settings.isolation_level - kReadUncommitted];
    switch (native) {
    case XACT_READ_UNCOMMITTED:
        return IsolationLevel::ReadUncommitted;
    case XACT_READ_COMMITTED:
        return IsolationLevel::ReadCommitted;
    case XACT_REPEATABLE_READ:
        return settings.snapshot_isolation || settings.imported_snapshot ? IsolationLevel::Snapshot
                                                                         : IsolationLevel::RepeatableRead;
    default:
        return IsolationLevel::Serializable;
    }
}

void publish(int native_level, bool is_read_only, bool is_in_block) {
    if (MyProc == nullptr || compat::proc_number(MyProc) >= MaxBackends)
        return;
    SharedActivity& own = own_activity();
    own.options.store({resolve_timeout(kSessionTimeout), static_cast<std::int8_t>(settings.deadlock_priority),
                       isolation_level(native_level), is_read_only, is_in_block},
                      kRelaxed);
    if (unlikely(own.pid.load(kRelaxed) != MyProcPid)) {
        own.last_awaited.store(Mode::Null, kRelaxed);
        own.batch_ended.store(0, kRelaxed);
        own.earlier_batch_ended.store(0, kRelaxed);
        own.pid.store(MyProcPid);
    }
}

void publish_current_options() {
    publish(XactIsoLevel, XactReadOnly, IsTransactionBlock());
}

void publish_default_options(void* /*argument*/) {
    awaits_cleanup = false;
    if (!std::exchange(next_transaction_is_chained, false))
        publish(DefaultXactIsoLevel, DefaultXactReadOnly || RecoveryInProgress(), false);
}

} // namespace

const SharedRegion kActivityRegion{"mssql_locks activity", region_size, attach_region};

// SET LOCAL is undone after the transaction's callbacks have run, but before its memory is freed.
void note_transaction_event(XactEvent event) {
    static MemoryContextCallback cleanup{publish_default_options, nullptr, nullptr};
    const bool has_ended = event == XACT_EVENT_COMMIT || event == XACT_EVENT_ABORT || event == XACT_EVENT_PREPARE;
    if (has_ended && TopTransactionContext != nullptr && !std::exchange(awaits_cleanup, true))
        MemoryContextRegisterResetCallback(TopTransactionContext, &cleanup);
}

void note_utility_command(const Node* command) {
    next_transaction_is_chained =
        IsA(command, TransactionStmt) && reinterpret_cast<const TransactionStmt*>(command)->chain;
    publish_current_options();
    note_statement_end();
}

void note_statement_end() {
    if (session_of(MyProc) == kNoSession)
        return;
    SharedActivity& own = own_activity();
    if (const TimestampTz started = GetCurrentStatementStartTimestamp(); own.batch_started.load(kRelaxed) != started) {
        own.earlier_batch_ended.store(own.batch_ended.load(kRelaxed), kRelaxed);
        own.batch_started.store(started, kRelaxed);
    }
    own.batch_ended.store(GetCurrentTimestamp(), kRelaxed);
}

TimestampTz last_completion_of(SessionId session, int pid, TimestampTz running_since) {
    const SharedActivity& shared = activities[session];
    if (shared.pid.load() != pid)
        return 0;
    return (shared.batch_started.load(kRelaxed) == running_since ? shared.earlier_batch_ended : shared.batch_ended)
        .load(kRelaxed);
}

std::optional<Activity> activity_of(SessionId session, int pid) {
    // set_config() passes no hook.
    if (pid == MyProcPid)
        publish_current_options();
    const SharedActivity& shared = activities[session];
    if (shared.pid.load() != pid)
        return std::nullopt;
    return Activity{shared.options.load(kRelaxed), shared.wait_started.load(kRelaxed),
                    shared.last_awaited.load(kRelaxed), shared.last_kind.load(kRelaxed)};
}

void note_wait_start(Mode mode, WaitKind kind) {
    publish_current_options();
    own_activity().last_awaited.store(mode, kRelaxed);
    own_activity().last_kind.store(kind, kRelaxed);
    own_activity().wait_started.store(GetCurrentTimestamp(), kRelaxed);
    totals_of(mode, kind).count.fetch_add(1, kRelaxed);
}

std::uint64_t note_wait_end() {
    SharedActivity& own = own_activity();
    const TimestampTz started = own.wait_started.exchange(0, kRelaxed);
    const TimestampTz now = GetCurrentTimestamp();
    if (started == 0 || now <= started)
        return 0;
    SharedTotals& total = totals_of(own.last_awaited.load(kRelaxed), own.last_kind.load(kRelaxed));
    const auto waited = static_cast<std::uint64_t>(now - started);
    total.microseconds.fetch_add(waited, kRelaxed);
    std::uint64_t longest = total.longest_microseconds.load(kRelaxed);
    while (longest < waited && !total.longest_microseconds.compare_exchange_weak(longest, waited, kRelaxed)) {
    }
    if (const TimestampTz woken = own.woken.load(kRelaxed); started <= woken && woken <= now)
        total.signal_microseconds.fetch_add(now - woken, kRelaxed);
    return waited;
}

void note_wakeup(SessionId session) {
    activities[session].woken.store(GetCurrentTimestamp(), kRelaxed);
}

WaitTotals wait_totals(Mode mode, WaitKind kind) {
    const SharedTotals& total = totals_of(mode, kind);
    return {total.count, total.microseconds, total.longest_microseconds, total.signal_microseconds};
}

void reset_wait_totals() {
    std::for_each(totals, totals + kWaitTypeCount, [](SharedTotals& total) {
        total.count = total.microseconds = total.longest_microseconds = total.signal_microseconds = 0;
    });
}

} // namespace mssql_locks
