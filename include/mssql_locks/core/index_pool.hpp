// The free elements of an array in shared memory.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

namespace mssql_locks {

using SlotIndex = std::uint32_t;
inline constexpr SlotIndex kNoSlot = 0;

// A stack of indexes, guarded by kPoolLatch. It takes no room, since it is written on the free elements themselves:
// each sheet begins with the index of the full one below it, and lists as many others as fit.
class IndexPool {
public:
    // The array has one element more than `count`, since index 0 means none.
    template <class Element>
    void manage(Element* elements, std::uint32_t count) {
        elements_ = static_cast<std::byte*>(static_cast<void*>(elements));
        element_bytes_ = sizeof(Element);
        capacity_ = count;
        available_ = count;
    }

    std::uint32_t capacity() const { return capacity_; }
    // May be read without the latch.
    std::uint32_t available() const { return available_.load(std::memory_order_relaxed); }

    // In both, the top of the stack is the last of `indexes`. No more may be taken than are available.
    void take(SlotIndex* indexes, std::uint32_t count);
    void give(const SlotIndex* indexes, std::uint32_t count);

    std::uint32_t reserve = 0; // the last so many go only to those who open it

private:
    std::uint32_t room() const { return element_bytes_ / sizeof(SlotIndex) - 1; }
    std::byte* link() const { return elements_ + std::size_t{sheet_} * element_bytes_; }
    std::byte* end_of_list() const { return link() + (1 + listed_) * sizeof(SlotIndex); }

    std::byte* elements_ = nullptr;
    std::uint32_t element_bytes_ = 0;
    std::uint32_t capacity_ = 0;
    std::atomic<std::uint32_t> available_{0};
    SlotIndex sheet_ = kNoSlot; // the top one
    std::uint32_t listed_ = 0;  // on that
    SlotIndex highest_used_ = kNoSlot;
};

} // namespace mssql_locks
