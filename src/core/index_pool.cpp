#include "mssql_locks/core/index_pool.hpp"

#include <algorithm>
#include <cstring>

namespace mssql_locks {

void IndexPool::take(SlotIndex* indexes, std::uint32_t count) {
    available_.store(available() - count, std::memory_order_relaxed);
    while (count != 0) {
        // New ones come last, so a quiet server touches little of the array.
        if (sheet_ == kNoSlot) {
            indexes[--count] = ++highest_used_;
        } else if (listed_ == 0) {
            indexes[--count] = sheet_;
            std::memcpy(&sheet_, link(), sizeof(sheet_));
            listed_ = room();
        } else {
            const std::uint32_t run = std::min(count, listed_);
            count -= run;
            listed_ -= run;
            std::memcpy(indexes + count, end_of_list(), run * sizeof(SlotIndex));
        }
    }
}

void IndexPool::give(const SlotIndex* indexes, std::uint32_t count) {
    available_.store(available() + count, std::memory_order_relaxed);
    for (std::uint32_t given = 0; given != count;) {
        if (sheet_ == kNoSlot || listed_ == room()) {
            const SlotIndex below = sheet_;
            sheet_ = indexes[given++];
            listed_ = 0;
            std::memcpy(link(), &below, sizeof(below));
        } else {
            const std::uint32_t run = std::min(count - given, room() - listed_);
            std::memcpy(end_of_list(), indexes + given, run * sizeof(SlotIndex));
            given += run;
            listed_ += run;
        }
    }
}

} // namespace mssql_locks
