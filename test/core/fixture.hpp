// Four sessions on one table. Every test that uses it also shows that nothing leaks.
#pragma once

#include "harness.hpp"

#include <gtest/gtest.h>

namespace mssql_locks::test {

class FourSessions : public testing::Test {
protected:
    explicit FourSessions(std::uint32_t max_locks = 1000) : world(max_locks) {}
    void TearDown() override { world.expect_clean_end(); }

    std::string locks(const Session& session) { return world.locks_of(session); }

    World world;
    Session& a = world[0];
    Session& b = world[1];
    Session& c = world[2];
    Session& d = world[3];
};

#define GRANTED(request) ASSERT_EQ(request, Outcome::Granted)
#define WAITS(request) ASSERT_EQ(request, Outcome::MustWait)

} // namespace mssql_locks::test
