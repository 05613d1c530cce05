#include "mssql_locks/core/index_pool.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <numeric>
#include <random>
#include <vector>

namespace mssql_locks::test {

namespace {

using Element = std::array<SlotIndex, 8>;

Element filled_with(SlotIndex index) {
    Element element{};
    element.fill(index);
    return element;
}

TEST(IndexPool, IsAStackThatLeavesTakenElementsAlone) {
    constexpr std::uint32_t kCount = 100;
    std::vector<Element> elements(kCount + 1);
    IndexPool pool;
    pool.manage(elements.data(), kCount);
    std::vector<SlotIndex> stack(kCount);
    std::iota(stack.rbegin(), stack.rend(), 1);
    std::vector<SlotIndex> held;

    std::mt19937 random(kCount); // NOLINT(cert-msc32-c,cert-msc51-cpp): a failure must repeat
    for (int step = 0; step < 5000; ++step) {
        std::vector<SlotIndex> taken(random() % (stack.size() + 1));
        pool.take(taken.data(), taken.size());
        for (auto index = taken.rbegin(); index != taken.rend(); ++index, stack.pop_back()) {
            ASSERT_EQ(*index, stack.back());
            elements[*index] = filled_with(*index);
            held.push_back(*index);
        }

        std::shuffle(held.begin(), held.end(), random);
        const std::size_t kept = random() % (held.size() + 1);
        pool.give(held.data() + kept, held.size() - kept);
        stack.insert(stack.end(), held.data() + kept, held.data() + held.size());
        held.resize(kept);

        ASSERT_EQ(pool.available(), stack.size());
        for (const SlotIndex index : held)
            ASSERT_EQ(elements[index], filled_with(index));
    }
    EXPECT_EQ(elements[kNoSlot], Element{});
}

} // namespace

} // namespace mssql_locks::test
