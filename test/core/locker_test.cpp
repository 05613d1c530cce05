// The hierarchy, lifetimes, savepoints, limits and escalation.
#include "fixture.hpp"

namespace mssql_locks::test {
namespace {

using Hierarchy = FourSessions;

TEST_F(Hierarchy, IntentLocksComeWithTheFirstLockBelowAndGoWithTheLast) {
    GRANTED(a.lock(key(1, 7), Mode::U));
    GRANTED(a.lock(key(2, 8), Mode::S));
    EXPECT_EQ(locks(a), "OBJECT IX; PAGE IS; PAGE IU; KEY S; KEY U");
    EXPECT_FALSE(a.release(table()));
    EXPECT_TRUE(a.release(key(2)));
    EXPECT_EQ(locks(a), "OBJECT IX; PAGE IU; KEY U");
    EXPECT_TRUE(a.release(key(1)));
    EXPECT_EQ(locks(a), "");
}

TEST_F(Hierarchy, TheNextRowOfAPageStillMindsWhatHasChangedAbove) {
    GRANTED(a.keep(key(1, 7), Mode::S));
    GRANTED(a.keep(key(2, 7), Mode::S));
    GRANTED(a.keep(table(), Mode::S));
    GRANTED(a.keep(key(3, 7), Mode::S));
    EXPECT_EQ(locks(a), "OBJECT S; PAGE IS; KEY S x2");
    a.locker.end_transaction();
    GRANTED(b.lock(page(7), Mode::X));
    EXPECT_FALSE(a.try_lock(key(4, 7), Mode::S));
}

TEST_F(Hierarchy, ManyLocksFreedTogetherWakeEveryWaiter) {
    for (std::uint64_t number = 1; number <= 900; ++number)
        GRANTED(a.keep(key(number, 7), Mode::X));
    WAITS(b.lock(key(1), Mode::S));
    WAITS(c.lock(key(900), Mode::S));
    WAITS(d.lock(table(), Mode::S));
    a.locker.end_transaction();
    GRANTED(b.resume());
    GRANTED(c.resume());
    GRANTED(d.resume());
    EXPECT_EQ(locks(a), "");
}

TEST_F(Hierarchy, ARequestMayWaitAtEveryLevel) {
    GRANTED(a.lock(key_in_partition(7, 1, 3), Mode::S));
    LockPath its_page = key_in_partition(7, 1);
    its_page.resource = page(3, 7).resource;
    GRANTED(a.lock(its_page, Mode::S, Owner::Session));
    GRANTED(c.lock(partition(7), Mode::S));
    GRANTED(d.lock(table(), Mode::S));
    WAITS(b.lock(key_in_partition(7, 1, 3), Mode::X));
    d.leave();
    WAITS(b.resume());
    c.leave();
    WAITS(b.resume());
    EXPECT_EQ(locks(b), "OBJECT IX; HOBT IX; PAGE IX WAIT");
    a.locker.release_session_locks();
    WAITS(b.resume());
    a.leave();
    GRANTED(b.resume());
    EXPECT_EQ(locks(b), "OBJECT IX; HOBT IX; PAGE IX; KEY X");
}

TEST_F(Hierarchy, ARefusalUndoesTheConversionsAboveIt) {
    GRANTED(a.lock(key(1, 7), Mode::S));
    GRANTED(b.lock(key(1, 7), Mode::S));
    EXPECT_FALSE(b.try_lock(key(1, 7), Mode::X));
    EXPECT_EQ(b.locker.obstacle().resource, key(1).resource);
    EXPECT_EQ(locks(b), "OBJECT IS; PAGE IS; KEY S");
}

TEST_F(Hierarchy, AKeptTableLockCoversWhatIsNoStronger) {
    GRANTED(a.keep(table(), Mode::S));
    GRANTED(a.keep(key(1, 7), Mode::RangeSS));
    EXPECT_EQ(locks(a), "OBJECT S");
    GRANTED(a.keep(key(1, 7), Mode::X));
    GRANTED(a.lock(key(2), Mode::S, Owner::Session));
    EXPECT_EQ(locks(a), "OBJECT IS; OBJECT SIX; PAGE IX; KEY S; KEY X");
}

TEST_F(Hierarchy, ATableLockThatIsGivenBackStaysForWhatItCovered) {
    GRANTED(a.lock(table(), Mode::X));
    GRANTED(a.lock(key(1), Mode::S));
    EXPECT_TRUE(a.release(table()));
    EXPECT_EQ(locks(a), "OBJECT S");
    EXPECT_TRUE(a.release(key(1)));
    EXPECT_EQ(locks(a), "");
}

TEST_F(Hierarchy, ARefusalLeavesACoveredLockOutOfTheSharedTable) {
    GRANTED(a.lock(table(), Mode::S));
    GRANTED(a.lock(page(7), Mode::S));
    GRANTED(b.lock(key(1), Mode::S));
    EXPECT_FALSE(a.try_lock(key(1, 7), Mode::X));
    EXPECT_EQ(locks(a), "OBJECT S");
    EXPECT_TRUE(a.release(page(7)));
}

TEST_F(Hierarchy, AChangedRowIsGuardedOnItsOldPageAndItsNew) {
    GRANTED(a.keep(key(1, 7), Mode::X));
    GRANTED(a.keep(key(1, 8), Mode::X));
    EXPECT_EQ(locks(a), "OBJECT IX; PAGE IX x2; KEY X");
}

TEST_F(Hierarchy, AnOldPageGetsNoModeThatItWasNotGranted) {
    GRANTED(a.keep(key(1), Mode::X));
    GRANTED(a.keep(key(1, 7), Mode::S));
    GRANTED(b.keep(page(7), Mode::S));
    GRANTED(a.keep(key(1, 8), Mode::X));
    EXPECT_EQ(locks(a), "OBJECT IX; PAGE IS; PAGE IX; KEY X");
}

using Lifetimes = FourSessions;

TEST_F(Lifetimes, AModeDoesNotWeakenBeforeTheLastRelease) {
    GRANTED(a.lock(application(1), Mode::S));
    GRANTED(a.lock(application(1), Mode::IX));
    EXPECT_EQ(world.records().at(0).references, 2);
    EXPECT_TRUE(a.release(application(1)));
    EXPECT_EQ(locks(a), "APPLICATION SIX");
    EXPECT_TRUE(a.release(application(1)));
    EXPECT_FALSE(a.release(application(1)));
}

TEST_F(Lifetimes, AReleaseLeavesWhatAStatementNeeds) {
    GRANTED(a.keep(key(1), Mode::S));
    GRANTED(a.lock(key(1), Mode::X));
    WAITS(b.lock(key(1), Mode::S));
    EXPECT_TRUE(a.release(key(1)));
    GRANTED(b.resume());
    EXPECT_FALSE(a.release(key(1)));
    EXPECT_FALSE(c.try_lock(key(1), Mode::X));
}

TEST_F(Lifetimes, APinEndsWithItsStatementUnlessProlonged) {
    const PinId first = a.pin(key(1), Mode::S);
    const PinId second = a.pin(key(2), Mode::S);
    a.pin(key(3), Mode::S);
    a.locker.unpin(a.reference, first);
    a.locker.unpin(a.reference, first);
    a.locker.prolong(a.reference, second, Lifetime::Kept);
    EXPECT_EQ(locks(a), "OBJECT IS; KEY S x2");
    a.next_statement();
    EXPECT_EQ(locks(a), "OBJECT IS; KEY S");
    EXPECT_FALSE(b.try_lock(key(2), Mode::X));
}

TEST_F(Lifetimes, AClosedReferenceDoesNotReachItsSuccessor) {
    const ReferenceId closed = a.reference;
    a.next_statement();
    a.pin(key(1), Mode::S);
    a.locker.close_reference(closed);
    EXPECT_EQ(locks(a), "OBJECT IS; KEY S");
    EXPECT_THROW(a.ask({key(2), Mode::S, Lifetime::Pinned, closed}), std::logic_error);
}

TEST_F(Lifetimes, ARollbackFreesNewLocksAndKeepsConversions) {
    GRANTED(a.keep(key(1), Mode::S));
    const Moment savepoint = a.locker.now();
    GRANTED(a.keep(key(1), Mode::X));
    GRANTED(a.keep(key(2, 7), Mode::X));
    GRANTED(a.lock(table(200), Mode::S, Owner::Session));
    GRANTED(a.lock(application(1), Mode::X));
    a.locker.roll_back_to(savepoint);
    EXPECT_EQ(locks(a), "APPLICATION X; OBJECT IX; OBJECT S; KEY X");
}

TEST_F(Lifetimes, ARollbackLeavesAnOlderCursorItsRow) {
    const Moment savepoint = a.locker.now();
    a.pin(key(1), Mode::U);
    GRANTED(a.ask({key(2), Mode::S, Lifetime::Pinned, a.locker.open_reference()}));
    a.locker.roll_back_to(savepoint);
    EXPECT_EQ(locks(a), "OBJECT IX; KEY U");
}

struct Limits : FourSessions {
    Limits() : FourSessions(8) {}
};

TEST_F(Limits, AFullTableRefusesNewLocksButConvertsAndReleases) {
    for (int i = 0; i < 7; ++i)
        GRANTED(a.ask({key(i), Mode::S, Lifetime::Counted}));
    EXPECT_EQ(b.lock(key(9), Mode::S), Outcome::TableFull);
    GRANTED(a.ask({key(0), Mode::X, Lifetime::Counted}));
    a.locker.end_transaction();
    GRANTED(b.lock(key(9), Mode::S));
}

TEST_F(Limits, TheQuotaCountsIntentLocksAndSparesOthers) {
    a.limits.quota = 2;
    EXPECT_EQ(a.lock(key(1, 7), Mode::S), Outcome::OverQuota);
    EXPECT_EQ(locks(a), "");
    GRANTED(a.ask({key(1), Mode::S}));
    GRANTED(b.ask({key(1, 7), Mode::S}));
}

TEST_F(Limits, ANameIsCutShortWhenItsPoolIsDry) {
    const std::string name(250, 'n');
    GRANTED(a.ask({application(1), Mode::X, Lifetime::Counted, {}, Owner::Transaction, name}));
    EXPECT_EQ(world.label_of(application(1)), name.substr(0, 4 * sizeof(LabelChunk::text)));
}

struct Escalation : FourSessions {
    explicit Escalation(std::uint32_t max_locks = 40000) : FourSessions(max_locks) {}

    void lower_limits() { a.limits = {a.limits.quota, 8, 5}; }
    void lock_keys(int first, int count, Mode mode, LockPath path = key(0)) {
        for (int i = first; i < first + count; ++i) {
            path.resource.detail = i;
            GRANTED(a.lock(path, mode));
        }
    }
};

TEST_F(Escalation, ComesAtTheFirstIntervalPastTheThreshold) {
    lock_keys(0, 6248, Mode::S);
    EXPECT_EQ(locks(a), "OBJECT IS; KEY S x6248");
    lock_keys(6248, 1, Mode::S);
    EXPECT_EQ(locks(a), "OBJECT S");
    EXPECT_EQ(world.statistics().escalations, 1U);
    EXPECT_EQ(world.slots_used(), 1U);
}

TEST_F(Escalation, NeverWaitsAndTriesAgainLater) {
    lower_limits();
    GRANTED(b.lock(key(100), Mode::S));
    lock_keys(0, 9, Mode::X);
    b.leave();
    lock_keys(9, 4, Mode::X);
    EXPECT_EQ(locks(a), "OBJECT IX; KEY X x13");
    lock_keys(13, 1, Mode::X);
    EXPECT_EQ(locks(a), "OBJECT X");
}

TEST_F(Escalation, CountsOneStatementButReplacesEarlierLocksToo) {
    lower_limits();
    lock_keys(0, 7, Mode::X);
    a.next_statement();
    lock_keys(7, 7, Mode::S);
    EXPECT_EQ(locks(a), "OBJECT IX; KEY S x7; KEY X x7");
    lock_keys(14, 5, Mode::S);
    EXPECT_EQ(locks(a), "OBJECT X");
}

TEST_F(Escalation, DoesNotCountWhatHasBeenGivenBack) {
    lower_limits();
    lock_keys(100, 3, Mode::S);
    for (int i = 0; i < 50; ++i)
        a.locker.unpin(a.reference, a.pin(key(i), Mode::S));
    EXPECT_EQ(locks(a), "OBJECT IS; KEY S x3");
}

TEST_F(Escalation, StopsAtThePartition) {
    lower_limits();
    GRANTED(a.lock(key_in_partition(8, 0), Mode::X));
    lock_keys(0, 30, Mode::X, key_in_partition(7, 0));
    EXPECT_EQ(locks(a), "OBJECT IX; HOBT IX; HOBT X; KEY X");
}

TEST_F(Escalation, CanBeDisabled) {
    lower_limits();
    LockPath path = key(0);
    path.may_escalate = false;
    lock_keys(0, 30, Mode::X, path);
    EXPECT_EQ(locks(a), "OBJECT IX; KEY X x30");
}

TEST_F(Escalation, OutlivesARollbackAndThePinsThatItReplaced) {
    lower_limits();
    const Moment savepoint = a.locker.now();
    const PinId pin = a.pin(key(100), Mode::S);
    lock_keys(0, 8, Mode::S);
    a.locker.unpin(a.reference, pin);
    a.locker.roll_back_to(savepoint);
    EXPECT_EQ(locks(a), "OBJECT S");
}

TEST_F(Escalation, PassesOverLocksInModeNullWhichHaveNoTableLock) {
    lower_limits();
    lock_keys(0, 30, Mode::Null);
    EXPECT_EQ(locks(a), "KEY NULL x30");
}

TEST_F(Escalation, PassesOverAPartitionWhoseRowsTheTableLockCovers) {
    lower_limits();
    GRANTED(a.lock(table(), Mode::S));
    lock_keys(0, 10, Mode::S, key_in_partition(7, 0));
    lock_keys(0, 4, Mode::S, key(0, kNoPage, 200));
    EXPECT_EQ(locks(a), "OBJECT IS; OBJECT S; KEY S x4");
}

struct EscalationUnderPressure : Escalation {
    EscalationUnderPressure() : Escalation(1600) {}
};

TEST_F(EscalationUnderPressure, ComesWhenTheTableIsTwoFifthsFull) {
    lock_keys(0, 600, Mode::S);
    EXPECT_EQ(locks(a), "OBJECT IS; KEY S x600");
    lock_keys(600, 100, Mode::S);
    EXPECT_EQ(locks(a), "OBJECT S");
}

using Gaps = FourSessions;

TEST_F(Gaps, ARangeLockIsAnnouncedUntilItsOwnerEnds) {
    const GapTopic index = index_topic(kDatabase, key(1).resource.entity);
    GRANTED(a.lock(key(1), Mode::RangeIN));
    EXPECT_FALSE(c.gaps.is_announced(index));
    GRANTED(a.lock(key(2), Mode::RangeSS));
    GRANTED(b.lock(key(2), Mode::RangeSS, Owner::Session));
    a.locker.end_transaction();
    b.locker.end_transaction();
    EXPECT_TRUE(c.gaps.is_announced(index));
    b.locker.release_session_locks();
    EXPECT_FALSE(c.gaps.is_announced(index));
}

TEST_F(Gaps, WhateverMayBlockAReaderOfAnUnchangedRowIsAnnounced) {
    const GapTopic topic = unchanged_rows_topic(page(1).resource);
    const auto change = [](const LockPath& path) {
        return LockRequest{path, Mode::X, Lifetime::Kept, {}, Owner::Transaction, {}, true};
    };
    const auto is_announced_until_the_end = [&] {
        const bool was_announced = c.gaps.is_announced(topic);
        a.locker.end_transaction();
        return was_announced && !c.gaps.is_announced(topic);
    };
    GRANTED(a.ask({key(1, 7), Mode::U}, false));
    GRANTED(a.ask(change(key(2, 7)), false));
    GRANTED(a.ask({key(3, 7, kTable + 1), Mode::X}, false));
    EXPECT_FALSE(c.gaps.is_announced(topic));

    GRANTED(a.ask(change(key(4, 7)), false));
    GRANTED(a.ask({key(5, 7), Mode::X}, false));
    EXPECT_TRUE(is_announced_until_the_end()) << "the next row of a page, for no change";
    GRANTED(a.ask({{key(1).resource}, Mode::X}, false));
    EXPECT_TRUE(is_announced_until_the_end()) << "a row with nothing above it";
    GRANTED(a.ask(change(page(7)), false));
    EXPECT_TRUE(is_announced_until_the_end()) << "a whole page";
    GRANTED(a.ask(change(key(1, 7)), true));
    EXPECT_TRUE(is_announced_until_the_end()) << "a writer that is ready to wait";

    GRANTED(a.ask({key(1, 7), Mode::U}, false));
    a.locker.set_savepoint(a.locker.now());
    GRANTED(a.ask(change(key(2, 7)), false));
    EXPECT_FALSE(c.gaps.is_announced(topic));
    GRANTED(a.ask(change(key(1, 7)), false));
    EXPECT_TRUE(is_announced_until_the_end()) << "a lock from before the savepoint";
    a.next_statement();
    a.locker.set_savepoint(a.locker.now());
    GRANTED(a.ask(change(key(1, 7)), false));
    EXPECT_TRUE(is_announced_until_the_end()) << "a cursor from before it";
}

TEST_F(Gaps, AReaderTellsOneInsertionFromTheNext) {
    constexpr GapTopic kIndex = 1;
    const GapWatch::Stamp before = b.gaps.stamp(kIndex);
    a.gaps.begin_insertion(kIndex);
    const std::uint64_t first = b.gaps.running_insertion(a.id, kIndex);
    EXPECT_TRUE(GapWatch::has_running(b.gaps.stamp(kIndex)));
    EXPECT_EQ(b.gaps.running_insertion(a.id, kIndex + 1), 0U);
    EXPECT_EQ(a.gaps.running_insertion(a.id, kIndex), 0U) << "a session must not wait for itself";
    a.gaps.end_insertion();
    a.gaps.end_insertion();
    EXPECT_FALSE(GapWatch::has_running(b.gaps.stamp(kIndex)));
    EXPECT_TRUE(GapWatch::any_begun_between(before, b.gaps.stamp(kIndex)));
    a.gaps.begin_insertion(kIndex);
    EXPECT_GT(b.gaps.running_insertion(a.id, kIndex), first);
    EXPECT_NE(first, 0U);
}

} // namespace
} // namespace mssql_locks::test
