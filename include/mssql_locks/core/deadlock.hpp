// Finds and breaks the cycles of waits that pass through one session.
//
// A session that runs is in no cycle, so a cycle can form only when a wait begins, and then passes through that wait.
#pragma once

#include "mssql_locks/core/listing.hpp"
#include "mssql_locks/core/lock_table.hpp"

#include <tuple>

namespace mssql_locks {

// A wait in another lock manager.
struct ForeignWait {
    SessionId waiter;
    SessionId blocker;
};

// The waits in another lock manager, as they stood at one moment.
struct ForeignWaits {
    const ForeignWait* waits = nullptr;
    std::size_t count = 0;
    // Our waits that began after that moment are left out: those sessions may have let go of foreign locks since.
    std::uint64_t last_ticket = ~std::uint64_t{0};
};

template <class Platform>
class DeadlockDetector {
public:
    // The workspace is allocated here, because nothing may fail under the latches.
    explicit DeadlockDetector(LockTable<Platform>& table)
        : table_(table), shared_(table.shared()), visits_(shared_.session_count), frontier_(shared_.session_count),
          cycle_(shared_.session_count) {}

    // To be called when this session has begun to wait. A chain that comes back to us through our place in a queue runs
    // through a later waiter, whose own search finds it.
    void check_new_wait() {
        if (may_lead_to([this](SessionId holder) { return holder == table_.session(); }))
            break_cycles({});
    }

    // Whether our wait may depend on a holder for whom is_goal() is true: a cheap test that errs only towards yes. A
    // chain of waits can leave a resource only through a holder, so it follows all holders that wait and never reads a
    // queue: a long one costs nothing. One latch at a time is enough, because the edges of a real cycle do not change.
    template <class IsGoal>
    bool may_lead_to(IsGoal is_goal) {
        begin_search();
        bool found = false;
        for (std::size_t i = 0; i < frontier_size_ && !found; ++i) {
            const SessionId waiter = frontier_[i];
            inspect_wait(table_.platform(), shared_, waiter, [&](const Wait&, const LockQueue& queue) {
                found = queue.any_grant([&](const Grant& held, SlotIndex) {
                    if (held.session != waiter && is_waiting(held.session))
                        discover(held.session);
                    return held.session != waiter && is_goal(held.session);
                });
            });
        }
        return found;
    }

    // Searches under every latch, so what it finds is real. Each victim is taken out of its queue and woken.
    void break_cycles(const ForeignWaits& foreign) {
        for (unsigned latch = 0; latch < kPartitionCount; ++latch)
            table_.platform().latch(latch);
        while (table_.wait_state() == WaitState::Waiting && find_cycle(foreign))
            sacrifice(choose_victim());
        for (unsigned latch = kPartitionCount; latch-- > 0;)
            table_.platform().unlatch(latch);
        table_.send_wakeups();
    }

private:
    struct Visit {
        std::uint64_t search = 0;
        WaitEdge reached_by{};
    };

    bool is_waiting(SessionId session) const { return shared_.sessions[session].state.load() == WaitState::Waiting; }

    void begin_search() {
        ++search_;
        frontier_size_ = 0;
        discover(table_.session());
    }

    bool discover(SessionId session) {
        if (visits_[session].search == search_)
            return false;
        visits_[session].search = search_;
        frontier_[frontier_size_++] = session;
        return true;
    }

    // Breadth first, so that the cycle is a shortest one and holds no bystander who merely queues.
    bool find_cycle(const ForeignWaits& foreign) {
        const auto follow = [this](const WaitEdge& edge) {
            if (edge.blocker == table_.session()) {
                trace_back(edge);
                return true;
            }
            if (discover(edge.blocker))
                visits_[edge.blocker].reached_by = edge;
            return false;
        };

        begin_search();
        for (std::size_t i = 0; i < frontier_size_; ++i) {
            const SessionId waiter = frontier_[i];
            if (is_waiting(waiter) ? follow_own_wait(waiter, foreign, follow)
                                   : follow_foreign_waits(waiter, foreign, follow))
                return true;
        }
        return false;
    }

    template <class Follow>
    bool follow_own_wait(SessionId waiter, const ForeignWaits& foreign, Follow follow) const {
        const Wait& wait = shared_.sessions[waiter].wait;
        const LockQueue queue(shared_, wait.head);
        return wait.ticket <= foreign.last_ticket && queue.any_blocker(waiter, [&](SessionId blocker, Mode mode,
                                                                                   bool queued) {
            return follow({queue.head().id, waiter, blocker, wait.requested, mode, wait.converting, queued, false});
        });
    }

    template <class Follow>
    static bool follow_foreign_waits(SessionId waiter, const ForeignWaits& foreign, Follow follow) {
        return std::any_of(foreign.waits, foreign.waits + foreign.count, [&](const ForeignWait& wait) {
            return wait.waiter == waiter &&
                   follow({ResourceId{}, waiter, wait.blocker, Mode::Null, Mode::Null, false, false, true});
        });
    }

    void trace_back(const WaitEdge& closing) {
        cycle_size_ = 0;
        cycle_[cycle_size_++] = closing;
        for (SessionId at = closing.waiter; at != table_.session(); at = visits_[at].reached_by.waiter)
            cycle_[cycle_size_++] = visits_[at].reached_by;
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

    void sacrifice(std::size_t position) {
        const SessionId victim = cycle_[position].waiter;
        Cycle& report = shared_.sessions[victim].cycle;
        report.length = static_cast<std::uint32_t>(cycle_size_);
        for (std::size_t i = 0; i < report.recorded(); ++i)
            report.edges[i] = cycle_[(position + i) % cycle_size_];
        table_.evict_waiter(victim, WaitState::Victim);
    }

    LockTable<Platform>& table_;
    SharedState& shared_;
    Vector<Platform, Visit> visits_;
    Vector<Platform, SessionId> frontier_;
    Vector<Platform, WaitEdge> cycle_;
    std::size_t frontier_size_ = 0;
    std::size_t cycle_size_ = 0;
    std::uint64_t search_ = 0;
};

} // namespace mssql_locks
