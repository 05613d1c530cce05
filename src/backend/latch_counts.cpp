#include "mssql_locks/backend/counters.hpp"

#include <memory>

namespace mssql_locks {

namespace {

constexpr auto kRelaxed = std::memory_order_relaxed;

struct alignas(kCacheLine) SharedCounts {
    std::atomic<std::uint64_t> waits;
    std::atomic<std::uint64_t> microseconds;
    std::atomic<std::uint64_t> longest_microseconds;
};

SharedCounts* totals = nullptr;

std::size_t region_size() {
    return kLatchClasses.size() * sizeof(SharedCounts);
}

void attach_region(void* memory, bool is_new) {
    totals = static_cast<SharedCounts*>(memory);
    if (is_new)
        std::uninitialized_value_construct_n(totals, kLatchClasses.size());
}

// The partitions are one class, and each latch after them is another.
std::size_t class_of(unsigned latch) {
    static_assert(kHistoryLatch - kPartitionCount + 2 == kLatchClasses.size());
    return latch < kPartitionCount ? 0 : latch - kPartitionCount + 1;
}

} // namespace

const SharedRegion kLatchCountsRegion{"mssql_locks latch counts", region_size, attach_region};

void PostgresPlatform::wait_for_latch(unsigned number) {
    SharedCounts& total = totals[class_of(number)];
    total.waits.fetch_add(1, kRelaxed);
    const TimestampTz started = GetCurrentTimestamp();
    if (LWLockAcquire(&latches[number].lock, LW_EXCLUSIVE))
        return; // without sleeping
    const auto waited = static_cast<std::uint64_t>(std::max<int64>(GetCurrentTimestamp() - started, 0));
    total.microseconds.fetch_add(waited, kRelaxed);
    std::uint64_t longest = total.longest_microseconds.load(kRelaxed);
    while (longest < waited && !total.longest_microseconds.compare_exchange_weak(longest, waited, kRelaxed)) {
    }
}

LatchCounts latch_counts(std::size_t latch_class) {
    const SharedCounts& total = totals[latch_class];
    return {total.waits, total.microseconds, total.longest_microseconds};
}

void reset_latch_counts() {
    std::for_each_n(totals, kLatchClasses.size(),
                    [](SharedCounts& total) { total.waits = total.microseconds = total.longest_microseconds = 0; });
}

} // namespace mssql_locks
