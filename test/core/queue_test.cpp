// The grant rules, and deadlocks.
#include "fixture.hpp"

namespace mssql_locks::test {
namespace {

using Queues = FourSessions;

TEST_F(Queues, ARequestPassesOnlyTheWaitersThatItAgreesWith) {
    GRANTED(a.lock(table(), Mode::IX));
    WAITS(b.lock(table(), Mode::S));
    GRANTED(c.lock(table(), Mode::IS));
    WAITS(d.lock(table(), Mode::IX));
    a.locker.end_transaction();
    GRANTED(b.resume());
    EXPECT_EQ(d.state(), WaitState::Waiting);
    b.locker.end_transaction();
    GRANTED(d.resume());
}

TEST_F(Queues, OnlyThoseWhoAreGrantedAreWoken) {
    GRANTED(a.lock(table(), Mode::X));
    WAITS(b.lock(table(), Mode::S));
    WAITS(c.lock(table(), Mode::S));
    WAITS(d.lock(table(), Mode::X));
    a.release(table());
    EXPECT_TRUE(b.alarm.take());
    EXPECT_TRUE(c.alarm.take());
    EXPECT_FALSE(d.alarm.take());
}

TEST_F(Queues, AConversionIgnoresWaitersAndIsServedBeforeThem) {
    GRANTED(a.lock(table(), Mode::S));
    GRANTED(b.lock(table(), Mode::S));
    WAITS(c.lock(table(), Mode::X));
    GRANTED(a.lock(table(), Mode::U));
    WAITS(a.lock(table(), Mode::X));
    EXPECT_EQ(locks(a), "OBJECT U; OBJECT X CONVERT");
    b.release(table());
    GRANTED(a.resume());
    EXPECT_EQ(locks(c), "OBJECT X WAIT");
}

TEST_F(Queues, OneSessionsOwnersNeitherBlockEachOtherNorQueueBehindItsWaiters) {
    GRANTED(a.lock(table(), Mode::X, Owner::Session));
    WAITS(b.lock(table(), Mode::X));
    GRANTED(a.lock(table(), Mode::X));
    a.locker.end_transaction();
    EXPECT_EQ(b.state(), WaitState::Waiting);
}

TEST_F(Queues, AWaiterThatLeavesLetsThoseBehindItThrough) {
    GRANTED(a.lock(table(), Mode::S));
    WAITS(b.lock(table(), Mode::X));
    WAITS(c.lock(table(), Mode::S));
    b.locker.abandon();
    EXPECT_TRUE(c.alarm.take());
    GRANTED(c.resume());
}

TEST_F(Queues, AGrantThatComesJustBeforeTheTimeOutIsGivenBack) {
    GRANTED(a.lock(key(1), Mode::X));
    WAITS(b.lock(key(1), Mode::X));
    WAITS(c.lock(key(1), Mode::X));
    a.locker.end_transaction();
    b.locker.abandon();
    EXPECT_EQ(locks(b), "");
    GRANTED(c.resume());
}

TEST_F(Queues, ATestCountsWaitersButNotOurOwnLocks) {
    GRANTED(a.lock(table(), Mode::S));
    EXPECT_TRUE(a.locker.table().would_grant(table().resource, Mode::X));
    WAITS(b.lock(table(), Mode::X));
    EXPECT_FALSE(c.locker.table().would_grant(table().resource, Mode::S));
    EXPECT_FALSE(c.locker.table().is_held_against(table().resource, Mode::S));
    EXPECT_TRUE(c.locker.table().is_held_against(table().resource, Mode::IX));
}

TEST_F(Queues, ANameLastsAsLongAsAnyHolder) {
    const std::string name = std::string(200, 'n') + std::string(100, 'm');
    GRANTED(a.ask({application(1), Mode::S, Lifetime::Counted, {}, Owner::Transaction, name}));
    GRANTED(b.lock(application(1), Mode::S));
    a.locker.end_transaction();
    EXPECT_EQ(world.label_of(application(1)), name.substr(0, kMaxLabelBytes));
}

class Deadlocks : public FourSessions {
protected:
    // Each holds its own key and asks for the next session's. The last closes the cycle.
    static void wait_in_a_ring(World& ring, std::size_t count) {
        for (std::size_t i = 0; i < count; ++i)
            GRANTED(ring[i].lock(key(i), Mode::X));
        for (std::size_t i = 0; i < count; ++i)
            WAITS(ring[i].lock(key((i + 1) % count), Mode::X));
    }

    std::string victims() {
        std::string names;
        for (Session& session : world.sessions)
            names.append(session.state() == WaitState::Victim ? 1 : 0, static_cast<char>('a' + session.id));
        return names;
    }
};

TEST_F(Deadlocks, AmongEqualsWhoeverClosesTheCycleLoses) {
    wait_in_a_ring(world, 3);
    EXPECT_EQ(victims(), "c");
    ASSERT_EQ(c.cycle().length, 3U);
    EXPECT_EQ(c.cycle().edges[0].resource, key(0).resource);
    EXPECT_EQ(c.cycle().edges[0].blocker, a.id);
    EXPECT_EQ(c.cycle().edges[2].blocker, c.id);
}

TEST_F(Deadlocks, TheLeastWorkLoses) {
    a.locker.table().set_stake({0, 1});
    b.locker.table().set_stake({0, 2});
    wait_in_a_ring(world, 2);
    EXPECT_EQ(victims(), "a");
    EXPECT_TRUE(a.alarm.take());
}

TEST_F(Deadlocks, PriorityComesBeforeWork) {
    b.locker.table().set_stake({-1, 1000});
    wait_in_a_ring(world, 4);
    EXPECT_EQ(victims(), "b");
}

TEST_F(Deadlocks, TwoReadersThatBothConvert) {
    GRANTED(a.lock(key(1), Mode::S));
    GRANTED(b.lock(key(1), Mode::S));
    WAITS(a.lock(key(1), Mode::X));
    WAITS(b.lock(key(1), Mode::X));
    EXPECT_EQ(victims(), "b");
    b.locker.abandon();
    EXPECT_EQ(locks(b), "OBJECT IS; KEY S");
}

TEST_F(Deadlocks, ACycleCanRunThroughTheOrderOfAQueue) {
    GRANTED(a.lock(key(1), Mode::S));
    GRANTED(c.lock(key(2), Mode::X));
    WAITS(b.lock(key(1), Mode::X));
    WAITS(a.lock(key(2), Mode::S));
    WAITS(c.lock(key(1), Mode::S));
    EXPECT_EQ(victims(), "c");
    EXPECT_TRUE(c.cycle().edges[0].queued);
}

TEST_F(Deadlocks, OneWaitCanCloseTwoCycles) {
    c.locker.table().set_stake({5, 0});
    GRANTED(c.lock(key(2), Mode::X));
    for (Session* reader : {&a, &b}) {
        GRANTED(reader->lock(key(1), Mode::S));
        WAITS(reader->lock(key(2), Mode::S));
    }
    WAITS(c.lock(key(1), Mode::X));
    EXPECT_EQ(victims(), "ab");
}

TEST_F(Deadlocks, ABystanderInTheQueueIsSpared) {
    c.locker.table().set_stake({-10, 0});
    GRANTED(a.lock(key(1), Mode::X));
    GRANTED(b.lock(key(2), Mode::X));
    WAITS(c.lock(key(1), Mode::X));
    WAITS(a.lock(key(2), Mode::X));
    WAITS(b.lock(key(1), Mode::X));
    EXPECT_EQ(victims(), "b");
}

TEST_F(Deadlocks, ACycleThroughAnotherLockManagerIsBrokenHere) {
    a.locker.table().set_stake({-10, 0});
    GRANTED(a.lock(key(1), Mode::X));
    WAITS(b.lock(key(1), Mode::X));
    const ForeignWait foreign{a.id, b.id};
    b.detector.check_lasting_wait({&foreign, 1});
    EXPECT_EQ(victims(), "b");
    EXPECT_TRUE(b.cycle().edges[1].foreign);
}

TEST_F(Deadlocks, AWaitThatMayHaveBegunAfterTheForeignOnesWereReadIsLeftToItsOwnSearch) {
    GRANTED(a.lock(key(1), Mode::X));
    GRANTED(c.lock(key(2), Mode::X));
    WAITS(b.lock(key(1), Mode::X));
    WAITS(a.lock(key(2), Mode::X));
    const ForeignWait foreign{c.id, b.id};
    b.detector.check_lasting_wait({&foreign, 1});
    EXPECT_EQ(victims(), "");
    a.detector.check_lasting_wait({&foreign, 1});
    EXPECT_EQ(victims(), "a");
}

TEST_F(Deadlocks, ALongCycleIsReportedInPart) {
    constexpr SessionId kLength = Cycle::kMaxEdges + 8;
    World ring(1000, kLength);
    wait_in_a_ring(ring, kLength);
    EXPECT_EQ(ring.sessions.back().state(), WaitState::Victim);
    EXPECT_EQ(ring.sessions.back().cycle().length, kLength);
    ring.expect_clean_end();
}

} // namespace
} // namespace mssql_locks::test
