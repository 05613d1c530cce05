// A session's private stock of indexes from a shared pool, so that most locks need no second latch.
#pragma once

#include "mssql_locks/core/shared_state.hpp"

#include <algorithm>

namespace mssql_locks {

template <class Platform>
class IndexCache {
public:
    IndexCache(Platform& platform, IndexPool& pool, std::uint32_t batch, Counter& published)
        : platform_(platform), pool_(pool), batch_(batch), published_(published) {}

    // kNoSlot if the pool has run dry. May be called under a partition's latch, since the pool's comes after.
    SlotIndex take() {
        if (count_ == 0 && !refill())
            return kNoSlot;
        published_.set(--count_);
        return indexes_[count_];
    }

    void give(SlotIndex index) {
        if (count_ == 2 * batch_)
            spill(batch_);
        indexes_[count_++] = index;
        published_.set(count_);
    }

    void drain() { spill(count_); }

    // While it is open, take() goes on into the pool's reserve, an index at a time.
    void open_reserve(bool is_open) { is_reserve_open_ = is_open; }

private:
    [[gnu::noinline]] bool refill() {
        const LatchGuard guard(platform_, kPoolLatch);
        const std::uint32_t available = pool_.available();
        count_ = available > pool_.reserve ? std::min(batch_, available - pool_.reserve)
                                           : std::min(is_reserve_open_ ? 1U : 0U, available);
        pool_.take(indexes_.data(), count_);
        published_.set(count_);
        return count_ != 0;
    }

    [[gnu::noinline]] void spill(std::uint32_t count) {
        const LatchGuard guard(platform_, kPoolLatch);
        count_ -= count;
        pool_.give(indexes_.data() + count_, count);
        published_.set(count_);
    }

    Platform& platform_;
    IndexPool& pool_;
    std::uint32_t batch_;
    Counter& published_;
    std::uint32_t count_ = 0;
    bool is_reserve_open_ = false;
    std::array<SlotIndex, std::size_t{2} * kMaxCacheBatch> indexes_{};
};

} // namespace mssql_locks
