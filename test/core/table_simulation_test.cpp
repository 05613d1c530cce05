// Random sessions on a tiny lock table, which must agree with the naive model after every step.
#include "naive_model.hpp"

#include <gtest/gtest.h>

#include <map>

namespace mssql_locks::test {
namespace {

struct Coverage {
    unsigned waits = 0;
    unsigned victims = 0;
    unsigned several_victims = 0;
    unsigned full_tables = 0;
    unsigned guest_victims = 0;
};

class TableSimulation {
public:
    TableSimulation(unsigned seed, Coverage& coverage)
        : dice_(seed), coverage_(coverage), world_(6 + dice_.below(30), 2 + dice_.below(7)),
          resources_(1 + dice_.below(5)), actors_(world_.sessions.size()) {
        // In every other run, the first two sessions have guests.
        for (Session& session : world_.sessions) {
            if (seed % 2 == 1 && session.id >= 2 && !dice_.one_in(3))
                session.locker.table().move_to(model_.hosts[session.id] = dice_.below(2));
        }
    }

    void step() {
        Session& session = world_[dice_.below(actors_.size())];
        const std::vector<NaiveWait> waited = model_.waiting;
        if (actors_[session.id].awaited)
            end_wait(session);
        else if (dice_.below(5) < 3)
            request(session);
        else
            give_back(session);
        for (Session& waiter : world_.sessions) {
            if (!model_.hosts.empty() && waiter.state() == WaitState::Waiting) {
                waiter.detector.check_lasting_wait();
                account_for_victims();
            }
        }

        for (const NaiveWait& wait : waited) {
            const bool must_wake = wait.session != session.id && !model_.waits(wait.session);
            // One whose own search has ended its wait needs no waking.
            const bool may_know = !model_.hosts.empty() && actors_[wait.session].is_victim;
            if (const bool was_woken = world_[wait.session].alarm.take(); !may_know && wait.session != session.id) {
                ASSERT_EQ(was_woken, must_wake) << "session " << wait.session;
            }
        }
        session.alarm.take();
        ASSERT_FALSE(model_.has_deadlock()) << "a deadlock was missed";
        compare_tables();
    }

    void finish() {
        for (Session& session : world_.sessions) {
            Actor& actor = actors_[session.id];
            if (actor.awaited)
                session.locker.table().finish_wait(actor.refs[*actor.awaited]);
            for (const auto& [place, ref] : actor.refs) {
                if (ref.exists())
                    session.locker.table().release(ref);
            }
        }
        world_.expect_clean_end();
    }

private:
    using Place = std::pair<unsigned, Owner>;

    struct Actor {
        std::map<Place, GrantRef> refs;
        std::optional<Place> awaited;
        bool is_victim = false;
        Stake stake;
    };

    static ResourceId resource(unsigned number) { return (number % 2 == 0 ? table(number) : key(number)).resource; }

    void request(Session& session) {
        Actor& actor = actors_[session.id];
        const Place place{dice_.below(resources_), static_cast<Owner>(dice_.one_in(4) ? dice_.below(kOwnerCount) : 0)};
        const ResourceId id = resource(place.first);
        const NaiveLock wanted{id, session.id, place.second, dice_.pick(modes_legal_on(id.type))};
        GrantRef& ref = actor.refs[place];
        ref.hash = hash_of(id);
        const Mode target = ref.exists() ? combine(model_.find_hold(wanted)->mode, wanted.mode) : wanted.mode;
        const bool has_room = ref.exists() || world_.shared.slot_pool.available() > 0 ||
                              session.locker.table().self().cached_slots.get() > 0;
        const bool may_wait = !dice_.one_in(5);
        const std::string label(dice_.below(60), 'n');
        actor.stake = {static_cast<int>(dice_.below(2)), dice_.below(2)};
        session.locker.table().set_stake(actor.stake);

        const Outcome outcome =
            session.locker.table().request(ref, {id, label, wanted.mode, target, wanted.owner, may_wait});
        if (!has_room) {
            ++coverage_.full_tables;
            ASSERT_EQ(outcome, Outcome::TableFull);
        } else if (model_.request(wanted)) {
            ASSERT_EQ(outcome, Outcome::Granted);
        } else if (!may_wait) {
            ASSERT_EQ(outcome, Outcome::Refused);
            model_.leave_queue(session.id);
        } else {
            ++coverage_.waits;
            ASSERT_EQ(outcome, Outcome::MustWait);
            actor.awaited = place;
            session.detector.check_new_wait();
            account_for_victims();
        }
    }

    // A wait that is still on times out now and then.
    void end_wait(Session& session) {
        Actor& actor = actors_[session.id];
        const bool times_out = model_.waits(session.id);
        if (times_out && !dice_.one_in(6))
            return;
        if (times_out)
            model_.leave_queue(session.id);
        ASSERT_EQ(session.locker.table().finish_wait(actor.refs[*actor.awaited]), !times_out && !actor.is_victim);
        actor.awaited.reset();
        actor.is_victim = false;
    }

    void give_back(Session& session) {
        for (auto& [place, ref] : actors_[session.id].refs) {
            if (!ref.exists() || dice_.one_in(2))
                continue;
            const NaiveLock lock{resource(place.first), session.id, place.second, Mode::Null};
            const Mode weaker = dice_.pick(modes_legal_on(lock.resource.type));
            if (Mode& held = model_.find_hold(lock)->mode; includes(held, weaker) && dice_.one_in(2)) {
                session.locker.table().weaken(ref, held = weaker);
                model_.serve();
            } else {
                session.locker.table().release(std::exchange(ref, {}));
                model_.release(lock);
            }
        }
    }

    // The cycle that the victim was told of is real, and nobody in it had less to lose.
    bool was_rightly_chosen(const NaiveModel& model, SessionId victim) {
        const auto rank = [&](SessionId session) {
            const Stake& stake = actors_[session].stake;
            return std::make_tuple(stake.priority, stake.work, ~model.find_wait(session)->arrival);
        };
        const Cycle& cycle = world_[victim].cycle();
        for (std::size_t i = 0; i < cycle.length; ++i) {
            const WaitEdge& edge = cycle.edges[i];
            const SessionId next = cycle.edges[(i + 1) % cycle.length].waiter;
            if (edge.space != model.space_of(edge.waiter) || edge.blocker != model.space_of(next) ||
                !model.waits(edge.waiter) || model.blockers_of(edge.waiter).count(next) == 0 ||
                rank(edge.waiter) < rank(victim))
                return false;
        }
        return cycle.length >= 2;
    }

    void evict_space_of(NaiveModel& model, SessionId victim) {
        model.leave_queue(victim);
        for (const Session& fellow : world_.sessions) {
            if (model.same_space(fellow.id, victim) && model.waits(fellow.id))
                model.leave_queue(fellow.id);
        }
    }

    // The order in which several were chosen is not known, so some order must justify them all.
    void account_for_victims() {
        std::vector<SessionId> victims;
        for (Session& session : world_.sessions) {
            if (session.state() == WaitState::Victim && !std::exchange(actors_[session.id].is_victim, true) &&
                session.cycle().edges[0].waiter == session.id) {
                victims.push_back(session.id);
                coverage_.guest_victims += session.locker.table().is_guest() ? 1 : 0;
            }
        }
        coverage_.victims += victims.size();
        coverage_.several_victims += victims.size() > 1 ? 1 : 0;
        do {
            NaiveModel trial = model_;
            auto victim = victims.begin();
            for (; victim != victims.end() && was_rightly_chosen(trial, *victim); ++victim)
                evict_space_of(trial, *victim);
            if (victim == victims.end()) {
                model_ = trial;
                return;
            }
        } while (std::next_permutation(victims.begin(), victims.end()));
        FAIL() << "a victim was in no cycle, or was the wrong one";
    }

    void compare_tables() {
        using Row = std::tuple<std::uint64_t, std::uint64_t, SessionId, Owner, Mode, bool>;
        std::multiset<Row> expected;
        for (const NaiveLock& it : model_.held)
            expected.insert(
                {it.resource.entity, it.resource.detail, model_.space_of(it.session), it.owner, it.mode, true});
        for (const NaiveWait& it : model_.waiting)
            expected.insert(
                {it.resource.entity, it.resource.detail, model_.space_of(it.session), it.owner, it.requested, false});
        std::multiset<Row> found;
        for (const LockRecord& it : world_.records())
            found.insert({it.resource.entity, it.resource.detail, it.space, it.owner, it.mode,
                          it.status == RequestStatus::Grant});
        ASSERT_EQ(found, expected);

        // In use are the slots of resources, of grants, and those that waiters have set aside.
        std::set<SlotIndex> slots;
        for (Session& session : world_.sessions) {
            for (const auto& [place, ref] : actors_[session.id].refs) {
                if (ref.exists())
                    slots.insert({ref.head, ref.grant});
            }
            const Wait& wait = session.locker.table().self().wait;
            if (actors_[session.id].awaited)
                slots.insert({wait.grant, actors_[session.id].is_victim ? wait.grant : wait.head});
        }
        ASSERT_EQ(world_.slots_used(), slots.size());
    }

    Dice dice_;
    Coverage& coverage_;
    World world_;
    unsigned resources_;
    std::vector<Actor> actors_;
    NaiveModel model_;
};

TEST(Simulation, TheTableAgreesWithANaiveModel) {
    Coverage coverage;
    for (unsigned seed = 0; seed < run_length(500, 10000); ++seed) {
        TableSimulation simulation(seed, coverage);
        for (unsigned step = 0; step < 500; ++step) {
            simulation.step();
            ASSERT_FALSE(HasFailure()) << "seed " << seed << ", step " << step;
        }
        simulation.finish();
    }
    EXPECT_GT(coverage.waits, 1000U);
    EXPECT_GT(coverage.victims, 100U);
    EXPECT_GT(coverage.several_victims, 10U);
    EXPECT_GT(coverage.guest_victims, 100U);
    EXPECT_GT(coverage.full_tables, 100U);
}

} // namespace
} // namespace mssql_locks::test
