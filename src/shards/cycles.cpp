#include "mssql_locks/shards/cycles.hpp"

namespace mssql_locks {

namespace {

bool is_blockers_own(const ClusterEdge& edge, const ClusterEdge& next) {
    return next.server == edge.server && next.pid == edge.blocker_pid;
}

bool leads_to(const ClusterEdge& edge, const ClusterEdge& next) {
    return next.home == edge.blocker_home ? edge.is_lasting != 0 || is_blockers_own(edge, next)
                                          : is_blockers_own(edge, next);
}

template <class Keep>
Sightings those_of(const Sightings& sightings, Keep keep) {
    Sightings kept;
    for (const Sighting* sighting : sightings) {
        if (keep(*sighting))
            kept.push_back(sighting);
    }
    return kept;
}

// Most waits end at somebody who runs, and this leaves none of those.
Sightings without_dead_ends(Sightings sightings) {
    for (std::size_t before = 0; before != sightings.size();) {
        before = sightings.size();
        sightings = those_of(sightings, [&](const Sighting& it) {
            return std::any_of(sightings.begin(), sightings.end(),
                               [&](const Sighting* next) { return leads_to(it.edge, next->edge); });
        });
    }
    return sightings;
}

// Breadth first.
Sightings shortest_cycle_through(const Sightings& all, std::size_t start) {
    struct Visit {
        std::size_t position;
        std::size_t from; // an earlier visit
    };
    ContextArray<Visit> visits;
    bool* is_visited = allocate_array<bool>(all.size());
    visits.push_back({start, 0});
    is_visited[start] = true;
    Sightings cycle;
    for (std::size_t i = 0; i < visits.size(); ++i) {
        const ClusterEdge& edge = all[visits[i].position]->edge;
        if (leads_to(edge, all[start]->edge)) {
            for (std::size_t at = i; at != 0; at = visits[at].from)
                cycle.push_back(all[visits[at].position]);
            cycle.push_back(all[start]);
            std::reverse(cycle.begin(), cycle.end());
            break;
        }
        for (std::size_t next = 0; next < all.size(); ++next) {
            if (!is_visited[next] && leads_to(edge, all[next]->edge)) {
                is_visited[next] = true;
                visits.push_back({next, i});
            }
        }
    }
    return cycle;
}

// Any other is one server's to break, and a second judge could choose a second victim.
bool changes_sessions(const Sightings& cycle) {
    for (std::size_t i = 0; i < cycle.size(); ++i) {
        if (!is_blockers_own(cycle[i]->edge, cycle[(i + 1) % cycle.size()]->edge))
            return true;
    }
    return false;
}

bool has_our_wait(const Sightings& cycle) {
    return std::any_of(cycle.begin(), cycle.end(), [](const Sighting* it) { return it->edge.is_ours != 0; });
}

} // namespace

Sightings find_cycle(const Sightings& sightings) {
    const Sightings all = without_dead_ends(sightings);
    std::sort(all.begin(), all.end(), [](const Sighting* a, const Sighting* b) {
        return std::tie(a->edge.server, a->edge.pid, a->edge.blocker_pid) <
               std::tie(b->edge.server, b->edge.pid, b->edge.blocker_pid);
    });
    Sightings best;
    for (std::size_t start = 0; start < all.size(); ++start) {
        CHECK_FOR_INTERRUPTS();
        const Sightings cycle = shortest_cycle_through(all, start);
        if (changes_sessions(cycle) && has_our_wait(cycle) && (best.empty() || cycle.size() < best.size()))
            best = cycle;
    }
    return best;
}

// If some edges have a moment in common, the earliest of their last questions is one.
Sightings find_confirmed_cycle(const Sightings& sightings) {
    ContextArray<uint64> moments;
    for (const Sighting* sighting : sightings) {
        if (std::find(moments.begin(), moments.end(), sighting->last_asked) == moments.end())
            moments.push_back(sighting->last_asked);
    }
    std::sort(moments.begin(), moments.end());
    for (const uint64 moment : moments) {
        const Sightings cycle = find_cycle(those_of(
            sightings, [moment](const Sighting& it) { return it.first_answered < moment && moment <= it.last_asked; }));
        if (!cycle.empty())
            return cycle;
    }
    return {};
}

Sightings rank_victims(const Sightings& cycle) {
    const Sightings victims = those_of(cycle, [](const Sighting& it) { return it.edge.is_ours != 0; });
    std::sort(victims.begin(), victims.end(), [](const Sighting* first, const Sighting* second) {
        const ClusterEdge& a = first->edge;
        const ClusterEdge& b = second->edge;
        return std::tie(a.priority, a.work, b.started, a.server, a.pid) <
               std::tie(b.priority, b.work, a.started, b.server, b.pid);
    });
    return victims;
}

} // namespace mssql_locks
