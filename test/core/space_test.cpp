// Lock spaces with several members: granting, deadlocks, and locks that change hands.
#include "fixture.hpp"

namespace mssql_locks::test {
namespace {

class Spaces : public testing::Test {
protected:
    Spaces() : world(1000, 5) {
        first.join(leader);
        second.join(leader);
    }
    void TearDown() override { world.expect_clean_end(); }

    std::string locks() { return world.locks_of(leader); }

    void search_again() {
        for (Session& session : world.sessions) {
            if (session.state() == WaitState::Waiting)
                session.detector.check_lasting_wait();
        }
    }

    // A worker's whole life, after which it is ready for another.
    Outcome work(Session& worker, std::uint64_t from, std::uint64_t to, Mode mode = Mode::S) {
        worker.next_statement();
        for (std::uint64_t row = from; row <= to; ++row)
            EXPECT_EQ(worker.keep(key(row, 7), mode), Outcome::Granted);
        const Outcome outcome = worker.locker.bequeath();
        worker.leave();
        worker.join(leader);
        return outcome;
    }

    World world;
    Session& leader = world[0];
    Session& first = world[1];
    Session& second = world[2];
    Session& other = world[3];
    Session& another = world[4];
};

TEST_F(Spaces, AMemberPassesItsLeadersLockAndThoseWhoWaitForIt) {
    GRANTED(leader.keep(key(1), Mode::X));
    WAITS(other.lock(key(1), Mode::X));
    GRANTED(first.lock(key(1), Mode::S));
    EXPECT_FALSE(first.locker.table().is_held_against(key(1).resource, Mode::S));
    leader.locker.end_transaction();
    EXPECT_EQ(other.state(), WaitState::Waiting);
    first.release(key(1));
    GRANTED(other.resume());
}

TEST_F(Spaces, AMemberDoesNotQueueBehindItsFellow) {
    GRANTED(other.lock(key(1), Mode::S));
    WAITS(first.lock(key(1), Mode::X));
    GRANTED(second.lock(key(1), Mode::S));
}

TEST_F(Spaces, AGrantTakesTheFellowsAlongPastThoseBetween) {
    GRANTED(other.lock(key(1), Mode::X));
    WAITS(first.lock(key(1), Mode::S));
    WAITS(another.lock(key(1), Mode::X));
    WAITS(second.lock(key(1), Mode::S));
    other.leave();
    GRANTED(first.resume());
    GRANTED(second.resume());
    EXPECT_EQ(another.state(), WaitState::Waiting);
}

class SpaceDeadlocks : public Spaces {
protected:
    void close_cycle_through_both_workers() {
        GRANTED(leader.keep(key(1), Mode::X));
        GRANTED(other.keep(key(2), Mode::X));
        WAITS(other.lock(key(1), Mode::S));
        WAITS(first.lock(key(2), Mode::S));
        WAITS(second.lock(key(2), Mode::S));
        search_again();
    }
};

TEST_F(SpaceDeadlocks, ASpaceLosesAsAWholeAndOnce) {
    close_cycle_through_both_workers();
    EXPECT_EQ(first.state(), WaitState::Victim);
    EXPECT_EQ(second.state(), WaitState::Victim);
    EXPECT_EQ(other.state(), WaitState::Waiting);
    ASSERT_EQ(second.cycle().length, 2U);
    EXPECT_EQ(second.cycle().edges[0].space, leader.id);
    EXPECT_EQ(second.cycle().edges[1].blocker, leader.id);
    EXPECT_TRUE(second.detector.claim_deadlock());
    EXPECT_FALSE(first.detector.claim_deadlock());
}

TEST_F(SpaceDeadlocks, ASpaceWinsAsAWhole) {
    other.locker.table().set_stake({-1, 0});
    close_cycle_through_both_workers();
    EXPECT_EQ(other.state(), WaitState::Victim);
    other.leave();
    GRANTED(first.resume());
    GRANTED(second.resume());
}

TEST_F(SpaceDeadlocks, AShortWaitForAMemberThatRunsIsNoDeadlock) {
    GRANTED(other.keep(key(2), Mode::X));
    WAITS(first.lock(key(2), Mode::S));
    const PinId pin = second.pin(key(1), Mode::S);
    WAITS(other.lock(key(1), Mode::X));
    first.detector.check_lasting_wait();
    second.locker.unpin(second.reference, pin);
    GRANTED(other.resume());
    EXPECT_EQ(first.state(), WaitState::Waiting);
}

TEST_F(SpaceDeadlocks, AGrantCanCloseACycle) {
    GRANTED(another.lock(table(200), Mode::IX));
    GRANTED(leader.lock(table(200), Mode::IS));
    GRANTED(other.keep(key(2), Mode::X));
    WAITS(other.lock(table(200), Mode::S));
    WAITS(first.lock(key(2), Mode::S));
    search_again();
    EXPECT_EQ(first.state(), WaitState::Waiting);
    GRANTED(second.lock(table(200), Mode::IX));
    search_again();
    EXPECT_EQ(first.state(), WaitState::Victim);
}

TEST_F(SpaceDeadlocks, OneMembersForeignWaitCountsWhileAnotherWaitsHere) {
    GRANTED(another.keep(key(3), Mode::X));
    GRANTED(first.keep(key(1), Mode::X));
    WAITS(leader.lock(key(3), Mode::S));
    WAITS(other.lock(key(1), Mode::S));
    const ForeignWait foreign{leader.id, other.id};
    other.detector.check_lasting_wait({&foreign, 1});
    EXPECT_EQ(other.state(), WaitState::Victim);
}

using Inheritance = Spaces;

TEST_F(Inheritance, KeptLocksStayHeldThroughoutAndPinsEnd) {
    first.pin(key(9, 8), Mode::S);
    GRANTED(first.keep(key(1, 7), Mode::S));
    WAITS(other.lock(key(1), Mode::X));
    GRANTED(first.locker.bequeath());
    first.leave();
    EXPECT_EQ(locks(), "OBJECT IS; PAGE IS; KEY S");
    GRANTED(leader.locker.inherit());
    EXPECT_EQ(locks(), "OBJECT IS; PAGE IS; KEY S");
    EXPECT_EQ(other.state(), WaitState::Waiting);
    leader.locker.end_transaction();
    GRANTED(other.resume());
}

TEST_F(Inheritance, DuplicatesMergeWithOrWithoutTheLeader) {
    GRANTED(leader.keep(key(1, 7), Mode::U));
    for (int round = 0; round < 5; ++round)
        GRANTED(work(first, 1, 4, Mode::RangeSS));
    EXPECT_EQ(locks(), "OBJECT IS; OBJECT IX; PAGE IS; PAGE IU; KEY RangeS-S x4; KEY U");
    GRANTED(leader.locker.inherit());
    EXPECT_EQ(locks(), "OBJECT IX; PAGE IU; KEY RangeS-S x3; KEY RangeS-U");
    EXPECT_EQ(world.slots_used(), 6U);
}

TEST_F(Inheritance, ASavepointFreesWhatWasInheritedOrLeftAfterIt) {
    GRANTED(leader.keep(key(1, 7), Mode::S));
    const Moment savepoint = leader.locker.now();
    GRANTED(work(first, 1, 3));
    GRANTED(leader.locker.inherit());
    GRANTED(work(first, 4, 9));
    leader.locker.forfeit_bequests();
    leader.locker.roll_back_to(savepoint);
    EXPECT_EQ(locks(), "OBJECT IS; PAGE IS; KEY S");
}

TEST_F(Inheritance, AnnouncementsLastUntilTheSpaceEnds) {
    const GapTopic topic = index_topic(kDatabase, key(1).resource.entity);
    GRANTED(work(first, 1, 1, Mode::RangeSS));
    GRANTED(work(second, 2, 2, Mode::RangeSS));
    GRANTED(leader.locker.inherit());
    EXPECT_TRUE(other.gaps.is_announced(topic));
    leader.locker.end_transaction();
    leader.locker.end_space();
    EXPECT_FALSE(other.gaps.is_announced(topic));
}

TEST_F(Inheritance, TheSharesOfAScanEscalateTogether) {
    leader.limits.escalation_threshold = 10;
    for (std::uint64_t row = 1; row <= 3; ++row)
        GRANTED(leader.keep(key(row, 7), Mode::S));
    GRANTED(work(first, 4, 6));
    GRANTED(work(second, 7, 9));
    GRANTED(leader.locker.inherit());
    EXPECT_EQ(locks(), "OBJECT S");
}

TEST_F(Inheritance, WhatIsInheritedCountsAgainstTheQuota) {
    leader.limits.quota = 5;
    GRANTED(work(first, 1, 3));
    GRANTED(leader.locker.inherit());
    EXPECT_EQ(leader.keep(key(4, 7), Mode::S), Outcome::OverQuota);
    GRANTED(work(first, 4, 4));
    EXPECT_EQ(leader.locker.inherit(), Outcome::OverQuota);
}

TEST_F(Inheritance, AKeptTableLockCoversTheWorkersRows) {
    GRANTED(leader.keep(table(), Mode::X));
    GRANTED(first.keep(key(1, 7), Mode::S));
    EXPECT_TRUE(first.locker.acquired().is_covered);
    GRANTED(first.locker.bequeath());
    GRANTED(leader.locker.inherit());
    EXPECT_EQ(locks(), "OBJECT X");
}

TEST_F(Inheritance, ATableLockThatMayGoCoversNothing) {
    leader.pin(table(), Mode::S);
    GRANTED(leader.keep(table(), Mode::IS));
    GRANTED(work(first, 1, 2));
    GRANTED(leader.locker.inherit());
    leader.next_statement();
    EXPECT_EQ(locks(), "OBJECT IS; PAGE IS; KEY S x2");
}

TEST_F(Inheritance, RowsGoThatALaterTableLockCovers) {
    GRANTED(work(first, 1, 3));
    GRANTED(leader.keep(table(), Mode::S));
    GRANTED(leader.locker.inherit());
    EXPECT_EQ(locks(), "OBJECT S");
}

TEST_F(Inheritance, AFullTableOrAnHeirWithoutMemoryLosesNoSlot) {
    for (std::uint64_t name = 0; name < 900; ++name)
        GRANTED(first.keep(application(name), Mode::S));
    EXPECT_EQ(work(first, 1, 1), Outcome::TableFull);
    EXPECT_EQ(world.slots_used(), 0U);

    GRANTED(work(first, 1, 100));
    const std::array spare = {leader.locker.open_reference(), leader.locker.open_reference()};
    for (const ReferenceId reference : spare) {
        GRANTED(leader.ask({table(200), Mode::S, Lifetime::Pinned, reference}));
        leader.locker.close_reference(reference);
    }
    memory_is_exhausted = true;
    EXPECT_THROW(leader.locker.inherit(), std::bad_alloc);
    memory_is_exhausted = false;
    leader.locker.end_transaction();
    EXPECT_EQ(world.slots_used(), 0U);
}

} // namespace
} // namespace mssql_locks::test
