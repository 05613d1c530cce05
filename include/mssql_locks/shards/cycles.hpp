// Cycles among the waits of several servers, which were read at different times.
#pragma once

#include "mssql_locks/shards/link.hpp"

namespace mssql_locks {

// An edge that a server has reported in each of its answers since the first that had it. So it was there from the time
// that one came until the last was asked for. Both are counts of the detector's events, and need no clocks to agree.
struct Sighting {
    ClusterEdge edge;
    uint64 first_answered;
    uint64 last_asked;
    int64 first_seen_ms;
    Link* link; // null for this server
};

using Sightings = ContextArray<const Sighting*>;

// A shortest cycle that no server can see by itself, each edge followed by the one that it waits for. Empty if there is
// none. Detectors that have seen the same edges find the same one.
Sightings find_cycle(const Sightings& sightings);

// The same, among edges that were all there at one moment. Only that is a deadlock.
Sightings find_confirmed_cycle(const Sightings& sightings);

// The waits of the cycle that can be ended, best victim first: the lowest priority, the least work, the latest to wait.
Sightings rank_victims(const Sightings& cycle);

} // namespace mssql_locks
