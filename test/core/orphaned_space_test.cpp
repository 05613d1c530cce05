// Locks that outlive their session, as a prepared transaction's do.
#include "fixture.hpp"
#include "mssql_locks/core/orphaned_space.hpp"

namespace mssql_locks::test {
namespace {

// The last session only lends its space.
class Orphans : public FourSessions {
protected:
    Orphans() : FourSessions(64) {}

    OrphanedSpace<Platform> orphan(Session& agent) { return {agent.locker.table(), d.id}; }

    void prepare(Session& session) {
        ASSERT_TRUE(session.locker.set_aside());
        orphan(session).adopt();
        session.locker.end_transaction();
        session.locker.end_space();
    }

    static constexpr GapTopic kTopic = index_topic(kDatabase, make_hobt_id(kTable, kClusteredStructure));
};

TEST_F(Orphans, KeepLocksAndAnnouncementsUntilAnyoneFreesThem) {
    GRANTED(a.keep(key(1, 7), Mode::RangeSS));
    GRANTED(a.lock(key(2, 7), Mode::X));
    const std::string held = locks(a);
    WAITS(b.lock(key(2), Mode::S));
    prepare(a);
    EXPECT_EQ(locks(a), "");
    EXPECT_EQ(locks(d), held);
    EXPECT_EQ(b.state(), WaitState::Waiting);
    EXPECT_FALSE(a.try_lock(key(1), Mode::X));
    EXPECT_TRUE(c.gaps.is_announced(kTopic));

    orphan(c).release_all();
    GRANTED(b.resume());
    EXPECT_FALSE(c.gaps.is_announced(kTopic));
}

TEST_F(Orphans, WhatWasSetAsideInVainGoesWithTheTransaction) {
    GRANTED(a.keep(key(1, 7), Mode::RangeXX));
    ASSERT_TRUE(a.locker.set_aside());
    EXPECT_FALSE(b.try_lock(key(1), Mode::S));
    a.locker.end_space();
    EXPECT_EQ(world.slots_used(), 0U);
    EXPECT_FALSE(b.gaps.is_announced(kTopic));
}

TEST_F(Orphans, AFullTableLeavesTheLocksWhereTheyAre) {
    for (std::uint64_t name = 0; name < 60; ++name)
        GRANTED(a.keep(application(name), Mode::X));
    EXPECT_FALSE(a.locker.set_aside());
    EXPECT_EQ(world.slots_used(), 60U);
    EXPECT_TRUE(a.locker.holds_any(Owner::Transaction));
}

TEST_F(Orphans, AnotherOwnersConflictingLockIsARival) {
    GRANTED(a.lock(application(1), Mode::S, Owner::Session));
    GRANTED(a.lock(application(1), Mode::U));
    EXPECT_EQ(a.locker.find_rival_of_transaction(), nullptr);
    GRANTED(a.lock(application(1), Mode::X));
    EXPECT_NE(a.locker.find_rival_of_transaction(), nullptr);
}

TEST_F(Orphans, AreRestoredPastOtherHolders) {
    GRANTED(a.lock(application(1), Mode::X));
    const std::array<StoredLock, 2> stored = {
        {{application(1).resource, Mode::X, {}}, {key(1).resource, Mode::RangeXX, {}}}};
    ASSERT_TRUE(orphan(b).restore(stored.data(), stored.size()));
    a.release(application(1));
    EXPECT_FALSE(a.try_lock(application(1), Mode::S));
    EXPECT_TRUE(a.gaps.is_announced(unknown_value_topic(kTopic)));
    orphan(b).release_all();
}

TEST_F(Orphans, AreRestoredWholeOrNotAtAll) {
    std::vector<StoredLock> stored;
    for (std::uint64_t row = 0; row < 60; ++row)
        stored.push_back({key(row).resource, Mode::RangeXX, {}});
    EXPECT_FALSE(orphan(a).restore(stored.data(), stored.size()));
    EXPECT_EQ(world.slots_used(), 0U);
    EXPECT_FALSE(a.gaps.is_announced(kTopic));
}

} // namespace
} // namespace mssql_locks::test
