#include "mssql_locks/monitor/wait_cycles.hpp"

#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

namespace {

// A waiter that this session waits for, directly or not.
struct Reached {
    ObservedWait wait;
    std::size_t from; // who waits for it
    Blocker as;
};

bool is_later_at_low_priority(const ObservedWait& other, const ObservedWait& own) {
    return other.is_low_priority && std::tie(other.started, other.pid) > std::tie(own.started, own.pid);
}

ContextArray<WaitLink> path_to(const ContextArray<Reached>& reached, std::size_t last, const Blocker& closing) {
    ContextArray<WaitLink> links;
    links.push_back({reached[last].wait, closing});
    for (std::size_t i = last; i != 0; i = reached[i].from)
        links.push_back({reached[reached[i].from].wait, reached[i].as});
    std::reverse(links.begin(), links.end());
    return links;
}

ContextArray<WaitLink> search(const ObservedWait& own, WaitObserver& observer) {
    auto* is_seen = static_cast<bool*>(palloc0(MaxBackends * sizeof(bool)));
    ContextArray<Reached> reached;
    reached.push_back({own, 0, {}});
    for (std::size_t i = 0; i < reached.size(); ++i) {
        const ContextArray<Blocker> blockers = reached[i].wait.blockers;
        for (const Blocker& blocker : blockers) {
            if (blocker.pid == own.pid)
                return path_to(reached, i, blocker);
            const SessionId session = session_of(BackendPidGetProc(blocker.pid));
            if (session == kNoSession || std::exchange(is_seen[session], true))
                continue;
            if (const auto wait = observer.wait_of(session); wait && !is_later_at_low_priority(*wait, own))
                reached.push_back({*wait, i, blocker});
        }
    }
    return {};
}

bool still_stands(const WaitLink& link, WaitObserver& observer) {
    const SessionId session = session_of(BackendPidGetProc(link.wait.pid));
    const std::optional<ObservedWait> now = session == kNoSession ? std::nullopt : observer.wait_of(session);
    return now && now->started != 0 && now->started == link.wait.started &&
           std::any_of(now->blockers.begin(), now->blockers.end(),
                       [&](const Blocker& blocker) { return blocker.pid == link.blocker.pid; });
}

} // namespace

// The waits are read one by one. If each is the same at a second look, they all stood at one moment.
ContextArray<WaitLink> find_own_cycle() {
    WaitObserver first_look;
    const std::optional<ObservedWait> own = first_look.native_wait_of(session_of(MyProc));
    const ContextArray<WaitLink> cycle = own ? search(*own, first_look) : ContextArray<WaitLink>{};
    WaitObserver second_look;
    const bool stands =
        std::all_of(cycle.begin(), cycle.end(), [&](const WaitLink& link) { return still_stands(link, second_look); });
    return stands ? cycle : ContextArray<WaitLink>{};
}

} // namespace mssql_locks
