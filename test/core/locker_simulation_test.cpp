// Random sessions use every lifetime, level and savepoint. Whatever a session has been promised must stay protected,
// by its own lock or by one above, and a request that fails must change nothing.
#include "naive_model.hpp"

#include <gtest/gtest.h>

namespace mssql_locks::test {
namespace {

// Rows from this one on are named with any page or none, as rows that move are.
constexpr std::uint64_t kFirstMovingRow = 6;

struct Promise : LockRequest {
    PinId pin;
    std::size_t depth; // how many savepoints were open
};

class LockerSimulation {
public:
    explicit LockerSimulation(unsigned seed)
        : dice_(seed), world_(12 + dice_.below(200), 2 + dice_.below(4)), actors_(world_.sessions.size()) {
        for (Session& session : world_.sessions)
            session.limits = {10 + dice_.below(60), 2 + dice_.below(6), 1 + dice_.below(6)};
    }

    World& world() { return world_; }

    void step() {
        Session& session = world_[dice_.below(actors_.size() - 1)];
        const unsigned roll = dice_.below(100);
        if (session.state() == WaitState::Granted && roll < 90)
            note(session, session.resume());
        else if (session.state() != WaitState::Idle)
            abandon(session, roll);
        else if (roll < 4)
            run_workers(session);
        else if (roll < 62)
            request(session);
        else
            without_memory([&] { end_something(session, roll); });
        check_table();
    }

private:
    struct Actor {
        std::vector<Promise> promises;
        std::vector<Moment> savepoints;
        std::array<ReferenceId, 2> references;
        std::string locks_before;
        std::uint32_t count_before = 0;

        template <class Test>
        void forget(Test test) {
            promises.erase(std::remove_if(promises.begin(), promises.end(), test), promises.end());
        }
    };

    template <class Body>
    static void without_memory(Body body) {
        memory_is_exhausted = true;
        body();
        memory_is_exhausted = false;
    }

    LockPath random_path() {
        const std::uint64_t row = dice_.below(10);
        const std::uint32_t its_page = row < kFirstMovingRow ? row / 3 : dice_.pick(std::array{0U, 1U, kNoPage});
        const std::uint32_t oid = 7 + dice_.below(2);
        const unsigned roll = dice_.below(20);
        if (roll < 4)
            return std::array{table(), table(200), partition(oid), page(row % 2, 200)}[roll];
        return roll == 4 ? application(1) : roll < 12 ? key(row, its_page, 200) : key_in_partition(oid, row, its_page);
    }

    static std::uint32_t references_of(Session& session, const LockRequest& request) {
        const HeldLock* lock = session.locker.find(request.path.resource, request.owner);
        return lock == nullptr ? 0 : lock->references;
    }

    void request(Session& session) {
        Actor& actor = actors_[session.id];
        ReferenceId& reference = actor.references[dice_.one_in(4) ? 1 : 0];
        if (!session.locker.is_open(reference))
            reference = session.locker.open_reference();
        const LockPath path = random_path();
        session.request = {path, dice_.one_in(2) ? Mode::S : dice_.pick(modes_legal_on(path.resource.type)),
                           static_cast<Lifetime>(dice_.below(3)), reference,
                           dice_.one_in(8) ? Owner::Session : Owner::Transaction};
        // Only users ask for this mode, and what they take is counted.
        if (session.request.mode == Mode::Null)
            session.request.lifetime = Lifetime::Counted;
        actor.locks_before = world_.locks_of(session);
        actor.count_before = references_of(session, session.request);
        try {
            memory_is_exhausted = dice_.one_in(5);
            note(session, session.ask(session.request, !dice_.one_in(3)));
        } catch (const std::bad_alloc&) {
            note(session, Outcome::Refused);
        }
        memory_is_exhausted = false;
    }

    // The last session plays the workers, one after another. What they were promised is then promised to their leader.
    void run_workers(Session& leader) {
        Session& worker = world_.sessions.back();
        Actor& actor = actors_[leader.id];
        const Moment savepoint = leader.locker.now();
        std::vector<Promise> promises;
        bool has_failed = false;
        for (unsigned left = 1 + dice_.below(3); left > 0 && !has_failed; --left) {
            worker.join(leader);
            worker.next_statement();
            for (unsigned count = dice_.below(8); count > 0; --count) {
                const LockPath path = random_path();
                const Mode mode = dice_.one_in(4) ? dice_.pick(modes_legal_on(path.resource.type)) : Mode::S;
                const LockRequest wanted{path, mode, dice_.one_in(4) ? Lifetime::Pinned : Lifetime::Kept,
                                         worker.reference};
                if (mode != Mode::Null && worker.ask(wanted, false) == Outcome::Granted &&
                    wanted.lifetime == Lifetime::Kept)
                    promises.push_back({wanted, kNoPin, actor.savepoints.size()});
            }
            has_failed = !succeeds([&] { return worker.locker.bequeath(); });
            worker.leave();
        }
        if (!has_failed && succeeds([&] { return leader.locker.inherit(); })) {
            actor.promises.insert(actor.promises.end(), promises.begin(), promises.end());
            return;
        }
        without_memory([&] {
            leader.locker.forfeit_bequests();
            leader.locker.roll_back_to(savepoint);
        });
    }

    template <class Body>
    bool succeeds(Body body) {
        bool is_granted = false;
        try {
            memory_is_exhausted = dice_.one_in(10);
            is_granted = body() == Outcome::Granted;
        } catch (const std::bad_alloc&) {
            is_granted = false;
        }
        memory_is_exhausted = false;
        return is_granted;
    }

    void abandon(Session& session, unsigned roll) {
        if (session.state() == WaitState::Waiting && roll < 70)
            return;
        without_memory([&] { session.locker.abandon(); });
        note(session, Outcome::Refused);
    }

    void note(Session& session, Outcome outcome) {
        Actor& actor = actors_[session.id];
        if (outcome == Outcome::MustWait)
            return;
        if (outcome != Outcome::Granted) {
            EXPECT_EQ(world_.locks_of(session), actor.locks_before) << "after " << outcome;
            return;
        }
        Promise promise{session.request, session.locker.acquired().pin, actor.savepoints.size()};
        EXPECT_TRUE(includes(session.locker.acquired().mode, promise.mode));
        // What a kept lock covers has nothing of its own to give back.
        if (promise.pin == kNoPin && references_of(session, session.request) <= actor.count_before)
            promise.lifetime = Lifetime::Kept;
        actor.promises.push_back(promise);
    }

    void end_something(Session& session, unsigned roll) {
        Actor& actor = actors_[session.id];
        if (roll < 85) {
            if (!actor.promises.empty())
                end_promise(session, actor.promises.begin() + dice_.below(actor.promises.size()));
        } else if (roll < 88) {
            session.locker.close_reference(dice_.pick(actor.references));
        } else if (roll < 93) {
            actor.savepoints.push_back(session.locker.now());
        } else if (roll < 97 && !actor.savepoints.empty()) {
            actor.savepoints.resize(1 + dice_.below(actor.savepoints.size()));
            session.locker.roll_back_to(actor.savepoints.back());
            actor.forget([&](const Promise& it) {
                return it.owner == Owner::Transaction && it.lifetime != Lifetime::Pinned &&
                       it.depth >= actor.savepoints.size();
            });
        } else if (roll >= 98) {
            session.locker.end_transaction();
            if (roll == 99)
                session.locker.release_session_locks();
            actor.savepoints.clear();
            actor.forget([&](const Promise& it) { return it.owner == Owner::Transaction || roll == 99; });
        }
        actor.forget([&](const Promise& it) {
            return it.lifetime == Lifetime::Pinned && !session.locker.is_open(it.reference);
        });
    }

    void end_promise(Session& session, std::vector<Promise>::iterator promise) {
        Actor& actor = actors_[session.id];
        if (promise->lifetime == Lifetime::Counted) {
            // An escalation forgets references, so this may give back a later one. The last ends them all.
            const LockRequest given = *promise;
            session.locker.release(given.path.resource, given.owner);
            actor.promises.erase(promise);
            actor.forget([&](const Promise& it) {
                return it.lifetime == Lifetime::Counted && it.owner == given.owner &&
                       it.path.resource == given.path.resource && references_of(session, given) == 0;
            });
        } else if (promise->lifetime == Lifetime::Pinned && dice_.one_in(3)) {
            session.locker.prolong(promise->reference, promise->pin, promise->lifetime = Lifetime::Kept);
            promise->depth = actor.savepoints.size();
        } else if (promise->lifetime == Lifetime::Pinned) {
            session.locker.unpin(promise->reference, promise->pin);
            actor.promises.erase(promise);
        }
    }

    static bool is_protected(NaiveModel& table, SessionId session, const Promise& promise) {
        const auto holds = [&](const ResourceId& resource, Mode mode) {
            const auto hold = table.find_hold({resource, session, promise.owner, mode});
            return mode == Mode::Null || (hold != table.held.end() && includes(hold->mode, mode));
        };
        const LockPath& path = promise.path;
        for (const ResourceId& above : {path.table_id(), path.partition_id()}) {
            if (above.entity != 0 && holds(above, cover_for(promise.mode)))
                return true;
            if (above.entity != 0 && !holds(above, table_intent_for(promise.mode)))
                return false;
        }
        const bool stays_on_page = path.page != kNoPage && path.resource.detail < kFirstMovingRow;
        return holds(path.resource, promise.mode) &&
               (!stays_on_page || holds(path.page_id(), page_intent_for(promise.mode)));
    }

    void check_table() {
        NaiveModel table;
        const std::vector<LockRecord> records = world_.records();
        for (const LockRecord& it : records) {
            if (it.status == RequestStatus::Grant)
                table.held.push_back({it.resource, it.space, it.owner, it.mode});
        }
        for (const LockRecord& it : records) {
            if (it.status != RequestStatus::Grant)
                table.enqueue({it.resource, it.space, it.owner, it.mode});
        }
        for (const NaiveLock& one : table.held) {
            ASSERT_TRUE(std::none_of(table.held.begin(), table.held.end(),
                                     [&](const NaiveLock& other) { return table.conflict(one, other); }));
        }
        for (const NaiveWait& wait : table.waiting)
            ASSERT_FALSE(table.blockers_of(wait.session).empty()) << "a session waits for nobody";
        ASSERT_FALSE(table.has_deadlock());
        for (const Session& session : world_.sessions) {
            for (const Promise& promise : actors_[session.id].promises)
                ASSERT_TRUE(is_protected(table, session.id, promise))
                    << promise.mode << " on " << resource_type_name(promise.path.resource.type) << " with lifetime "
                    << static_cast<int>(promise.lifetime) << " is not among " << world_.locks_of(session);
        }
    }

    Dice dice_;
    World world_;
    std::vector<Actor> actors_;
};

TEST(Simulation, ALockerKeepsItsPromises) {
    std::uint64_t escalations = 0;
    std::uint64_t waits = 0;
    for (unsigned seed = 0; seed < run_length(600, 10000); ++seed) {
        LockerSimulation simulation(seed);
        for (unsigned step = 0; step < 500; ++step) {
            simulation.step();
            ASSERT_FALSE(HasFailure()) << "seed " << seed << ", step " << step;
        }
        escalations += simulation.world().statistics().escalations;
        waits += simulation.world().statistics().waits;
        simulation.world().expect_clean_end();
    }
    EXPECT_GT(escalations, 100U);
    EXPECT_GT(waits, 1000U);
}

} // namespace
} // namespace mssql_locks::test
