// Finds and breaks the cycles of waits that pass through one session's wait.
//
// A lock space is one party: what it holds stays held while any of its members waits. A space without guests is in no
// cycle while it runs, so a cycle of such spaces can form only when a wait begins, and then passes through that wait.
// In a space with guests, or one that is bound to another, one member may run while another waits. It can close a cycle
// by being granted a lock, and open one by giving up a short lock. Those cycles are left to check_lasting_wait().
#pragma once

#include "mssql_locks/core/listing.hpp"
#include "mssql_locks/core/lock_table.hpp"

#include <tuple>

namespace mssql_locks {

// A wait in another lock manager.
struct ForeignWait {
    SpaceId waiter;
    SpaceId blocker;
};

// The waits in another lock manager, as they stood at one moment.
struct ForeignWaits {
    const ForeignWait* waits = nullptr;
    std::size_t count = 0;
};

template <class Platform>
class DeadlockDetector {
public:
    // The workspace is allocated here, because nothing may fail under the latches.
    explicit DeadlockDetector(LockTable<Platform>& table)
        : table_(table), shared_(table.shared()), visits_(node_count()), frontier_(node_count()), cycle_(node_count()) {
    }

    // To be called when this session has begun to wait.
    void check_new_wait() {
        if (!shared_.is_shared(table_.space()) && may_lead_back())
            break_cycles({false, ~std::uint64_t{0}, {}});
    }

    // To be called again and again while the wait lasts, with foreign waits that were read after it began. Waits that
    // began after ours are left out, since every cycle has a latest waiter. So each wait in a cycle that is found has
    // lasted as long as ours, and no session in it has let go of a foreign lock since the reading.
    void check_lasting_wait(const ForeignWaits& foreign = {}) {
        if (foreign.count != 0 || may_lead_back())
            break_cycles({true, table_.self().wait.ticket, foreign});
    }

    // Whether our wait may depend on a holder for whom is_goal() is true: a cheap test that errs only towards yes. A
    // chain of waits can leave a resource only through a holder, so it follows all holders that wait and never reads a
    // queue: a long one costs nothing. One latch at a time is enough, because the edges of a real cycle do not change.
    template <class IsGoal>
    bool may_lead_to(IsGoal is_goal) {
        begin_search();
        bool found = false;
        for (std::size_t i = 0; i < frontier_size_ && !found; ++i) {
            const auto waiter = static_cast<SessionId>(frontier_[i]);
            inspect_wait(table_.platform(), shared_, waiter, [&](const Wait& wait, const LockQueue& queue) {
                const SpaceId space = shared_.space_of(waiter);
                // Others may wait behind a conversion whose fellow has since let go, and no holder would show that.
                found = (i == 0 && wait.converting && !queue.held_by(space)) ||
                        queue.any_grant([&](const Grant& held, SlotIndex) {
                            if (shared_.are_one(space, held.space))
                                return false;
                            if (mark(node_of_space(held.space), {}))
                                discover_members(held.space, {});
                            return is_goal(held.space);
                        });
            });
        }
        return found;
    }

    // Every member of a space that waited is told of a deadlock. This is true for the first of them to ask.
    bool claim_deadlock() { return table_.space_state().has_unclaimed_deadlock.exchange(false); }

private:
    // A session's wait, or after those, a space's foreign waits.
    using Node = std::uint32_t;

    struct Step {
        Node from = 0;
        WaitEdge edge{};
    };

    struct Visit {
        std::uint64_t search = 0;
        Step reached_by;
    };

    struct Scope {
        bool with_shared;
        std::uint64_t last_ticket;
        ForeignWaits foreign;
    };

    std::size_t node_count() const { return std::size_t{2} * shared_.session_count; }
    Node node_of_space(SpaceId space) const { return shared_.session_count + space; }

    // A chain that comes back to us through our place in a queue runs through a later waiter, whose search finds it.
    bool may_lead_back() {
        return may_lead_to([this](SpaceId holder) { return shared_.are_one(table_.space(), holder); });
    }

    // Searches under every latch, so what it finds is real. Each victim is taken out of its queue and woken.
    void break_cycles(const Scope& scope) {
        for (unsigned latch = 0; latch < kPartitionCount; ++latch)
            table_.platform().latch(latch);
        while (table_.wait_state() == WaitState::Waiting && find_cycle(scope))
            sacrifice(choose_victim());
        for (unsigned latch = kPartitionCount; latch-- > 0;)
            table_.platform().unlatch(latch);
        table_.send_wakeups();
    }

    void begin_search() {
        ++search_;
        frontier_size_ = 0;
        discover(table_.session(), {});
    }

    // True the first time in each search.
    bool mark(Node node, const Step& step) {
        if (visits_[node].search == search_)
            return false;
        visits_[node] = {search_, step};
        return true;
    }

    void discover(Node node, const Step& step) {
        if (mark(node, step))
            frontier_[frontier_size_++] = node;
    }

    void discover_members(SpaceId space, const Step& step) {
        shared_.any_waiting_fellow(space, [&](SessionId member) {
            discover(member, step);
            return false;
        });
    }

    // Breadth first, so that the cycle is a shortest one and holds no bystander who merely queues.
    bool find_cycle(const Scope& scope) {
        begin_search();
        for (std::size_t i = 0; i < frontier_size_; ++i) {
            const Node node = frontier_[i];
            if (node < shared_.session_count ? follow_own_wait(node, scope) : follow_foreign_waits(node, scope))
                return true;
        }
        return false;
    }

    bool follow_own_wait(Node node, const Scope& scope) {
        const auto waiter = static_cast<SessionId>(node);
        const Wait& wait = shared_.sessions[waiter].wait;
        if (wait.ticket > scope.last_ticket)
            return false;
        const LockQueue queue(shared_, wait.head);
        return queue.any_blocker(waiter, [&](SpaceId blocker, Mode mode, SessionId ahead) {
            const WaitEdge edge{
                queue.head().id,     waiter, shared_.space_of(waiter), blocker, wait.requested, mode, wait.converting,
                ahead != kNoSession, false};
            return follow({node, edge}, ahead, scope);
        });
    }

    bool follow_foreign_waits(Node node, const Scope& scope) {
        const auto space = static_cast<SpaceId>(node - shared_.session_count);
        return std::any_of(scope.foreign.waits, scope.foreign.waits + scope.foreign.count,
                           [&](const ForeignWait& wait) {
                               const WaitEdge edge{ResourceId{}, wait.waiter, wait.waiter, wait.blocker, Mode::Null,
                                                   Mode::Null,   false,       false,       true};
                               return shared_.are_one(space, wait.waiter) && follow({node, edge}, kNoSession, scope);
                           });
    }

    // A place in a queue leads to that one wait, and a hold to every wait of the space. True if it closes the cycle.
    bool follow(const Step& step, SessionId ahead, const Scope& scope) {
        const SpaceId blocker = step.edge.blocker;
        const bool is_shared = shared_.is_shared(blocker);
        if (is_shared && !scope.with_shared)
            return false;
        if (ahead == kNoSession ? shared_.are_one(table_.space(), blocker) : ahead == table_.session()) {
            trace_back(step);
            return true;
        }
        if (ahead != kNoSession) {
            discover(ahead, step);
        } else if (mark(node_of_space(blocker), step)) {
            discover_members(blocker, step);
            // A lone session that waits here has left its foreign wait.
            if (is_shared || shared_.sessions[blocker].state.load() != WaitState::Waiting)
                frontier_[frontier_size_++] = node_of_space(blocker);
        }
        return false;
    }

    void trace_back(const Step& closing) {
        cycle_size_ = 0;
        cycle_[cycle_size_++] = closing.edge;
        for (Node at = closing.from; at != table_.session(); at = visits_[at].reached_by.from)
            cycle_[cycle_size_++] = visits_[at].reached_by.edge;
        std::reverse(cycle_.data(), cycle_.data() + cycle_size_);
    }

    // The lowest priority, then the least work, then the latest to wait. Only a wait of ours can be ended.
    std::size_t choose_victim() const {
        const auto rank = [this](const WaitEdge& edge) {
            if (edge.foreign)
                return std::make_tuple(true, 0, std::uint64_t{0}, std::uint64_t{0});
            const SessionState& state = shared_.sessions[edge.waiter];
            return std::make_tuple(false, state.stake.priority, state.stake.work, ~state.wait.ticket);
        };
        const WaitEdge* victim =
            std::min_element(cycle_.data(), cycle_.data() + cycle_size_,
                             [&](const WaitEdge& a, const WaitEdge& b) { return rank(a) < rank(b); });
        return static_cast<std::size_t>(victim - cycle_.data());
    }

    // The whole space loses. A member that went on waiting would keep the cycle alive for a second victim.
    void sacrifice(std::size_t position) {
        const auto evict = [&](SessionId member) {
            Cycle& report = shared_.sessions[member].cycle;
            report.length = static_cast<std::uint32_t>(cycle_size_);
            for (std::size_t i = 0; i < report.recorded(); ++i)
                report.edges[i] = cycle_[(position + i) % cycle_size_];
            table_.evict_waiter(member, WaitState::Victim);
            return false;
        };
        shared_.spaces[cycle_[position].space].has_unclaimed_deadlock = true;
        evict(cycle_[position].waiter);
        shared_.any_waiting_fellow(cycle_[position].space, evict);
    }

    LockTable<Platform>& table_;
    SharedState& shared_;
    Vector<Platform, Visit> visits_;
    Vector<Platform, Node> frontier_;
    Vector<Platform, WaitEdge> cycle_;
    std::size_t frontier_size_ = 0;
    std::size_t cycle_size_ = 0;
    std::uint64_t search_ = 0;
};

} // namespace mssql_locks
