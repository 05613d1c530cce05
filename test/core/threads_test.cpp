// Real threads. The data that the locks guard is plain, so a wrong grant shows as a torn pair, a lost update, or a
// report from ThreadSanitizer.
#include "harness.hpp"

#include <gtest/gtest.h>

#include <thread>

namespace mssql_locks::test {
namespace {

using namespace std::chrono_literals;

template <class Work>
void run_sessions(World& world, Work work) {
    std::vector<std::thread> threads;
    for (Session& session : world.sessions)
        threads.emplace_back([&work, &session] { work(session); });
    for (std::thread& thread : threads)
        thread.join();
}

// Sleeps until woken, so a lost wake-up or a missed deadlock fails the test.
bool obtain(Session& session, const LockPath& path, Mode mode, bool is_patient) {
    Outcome outcome = session.lock(path, mode);
    while (outcome == Outcome::MustWait) {
        while (session.state() == WaitState::Waiting && session.alarm.take(is_patient ? 60s : 20us)) {
        }
        if (session.state() != WaitState::Granted) {
            EXPECT_TRUE(!is_patient || session.state() == WaitState::Victim) << "the wait never ended";
            session.locker.abandon();
            return false;
        }
        outcome = session.resume();
    }
    return outcome == Outcome::Granted;
}

class Ledger {
public:
    void run_transaction(Session& session, Dice& dice) {
        session.reference = session.locker.open_reference();
        for (unsigned left = 1 + dice.below(4); left > 0 && visit_row(session, dice); --left) {
        }
        session.locker.end_transaction();
    }

    void expect_no_lost_update() const {
        for (const Row& row : rows_) {
            EXPECT_GT(row.updates, 0U);
            EXPECT_EQ(row.first, row.updates);
            EXPECT_EQ(row.second, row.updates);
        }
    }

private:
    struct Row {
        std::uint64_t first = 0;
        std::uint64_t second = 0;
        std::atomic<std::uint64_t> updates{0};
    };

    bool visit_row(Session& session, Dice& dice) {
        const unsigned number = dice.below(rows_.size());
        const LockPath path = dice.one_in(30) ? table() : dice.one_in(10) ? page(number / 4) : key(number, number / 4);
        const Mode mode = dice.pick(std::array{Mode::S, Mode::U, Mode::X});
        if (!obtain(session, path, mode, !dice.one_in(5)))
            return false;
        Row& row = rows_[number];
        EXPECT_EQ(row.first, row.second);
        if (mode != Mode::S && obtain(session, path, Mode::X, true)) {
            ++row.first;
            std::this_thread::yield();
            ++row.second;
            row.updates.fetch_add(1, std::memory_order_relaxed);
        }
        if (dice.one_in(3))
            session.release(path);
        return true;
    }

    std::array<Row, 12> rows_;
};

TEST(Threads, LocksKeepTwoCountersEqual) {
    // The smaller table keeps running full.
    for (const std::uint32_t max_locks : {24U, 2000U}) {
        World world(max_locks, 6);
        Ledger ledger;
        run_sessions(world, [&](Session& session) {
            Dice dice(session.id);
            session.limits = {session.limits.quota, 3, 2};
            for (unsigned round = 0; round < run_length(2000, 300000) && !testing::Test::HasFailure(); ++round) {
                ledger.run_transaction(session, dice);
                if (dice.one_in(100)) {
                    EXPECT_LE(world.slots_used(), max_locks);
                    world.records();
                }
            }
        });
        ledger.expect_no_lost_update();
        world.expect_clean_end();
    }
}

TEST(Threads, WorkersThatEndTogetherLeaveEveryLockOnce) {
    World world(2000, 5);
    Session& leader = world[0];
    for (unsigned round = 0; round < run_length(100, 10000) && !HasFailure(); ++round) {
        run_sessions(world, [&](Session& session) {
            if (&session == &leader)
                return;
            session.join(leader);
            // Neighbours have half of their rows in common.
            for (unsigned row = 10 * session.id; row < 10U * session.id + 20; ++row)
                EXPECT_EQ(session.keep(key(row, row / 10), Mode::RangeSU), Outcome::Granted);
            EXPECT_EQ(session.locker.bequeath(), Outcome::Granted);
            session.leave();
        });
        EXPECT_EQ(leader.locker.inherit(), Outcome::Granted);
        EXPECT_EQ(world.locks_of(leader), "OBJECT IX; PAGE IU x5; KEY RangeS-U x50");
        world.expect_clean_end();
    }
}

// The protocol of gap_watch.hpp, with a counter for the index.
class Gap {
public:
    void insert(Session& session) {
        session.gaps.begin_insertion(topic_);
        if (!session.gaps.is_announced(topic_) || session.locker.table().would_grant(key(1).resource, Mode::RangeIN)) {
            std::this_thread::yield();
            entries_.fetch_add(1, std::memory_order_relaxed);
        }
        session.gaps.end_insertion();
    }

    void read_twice(Session& session, SessionId session_count) {
        ASSERT_TRUE(obtain(session, key(1), Mode::RangeSS, true));
        const bool must_look = GapWatch::has_running(session.gaps.stamp(topic_));
        for (SessionId other = 0; other < session_count && must_look; ++other) {
            const std::uint64_t insertion = session.gaps.running_insertion(other, topic_);
            while (insertion != 0 && session.gaps.running_insertion(other, topic_) == insertion)
                std::this_thread::yield();
        }
        const std::uint64_t seen = entries_.load(std::memory_order_relaxed);
        std::this_thread::yield();
        EXPECT_EQ(entries_.load(std::memory_order_relaxed), seen) << "a phantom";
        session.locker.end_transaction();
    }

    std::uint64_t entries() const { return entries_; }

private:
    GapTopic topic_ = index_topic(kDatabase, key(1).resource.entity);
    std::atomic<std::uint64_t> entries_{0};
};

TEST(Threads, NoInsertionSlipsIntoALockedGap) {
    World world(1000, 3);
    Gap gap;
    run_sessions(world, [&](Session& session) {
        Dice dice(session.id);
        for (unsigned round = 0; round < run_length(3000, 1000000) && !testing::Test::HasFailure(); ++round) {
            if (dice.one_in(4))
                gap.read_twice(session, world.shared.session_count);
            else
                gap.insert(session);
        }
    });
    EXPECT_GT(gap.entries(), 0U);
    world.expect_clean_end();
}

} // namespace
} // namespace mssql_locks::test
