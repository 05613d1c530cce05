// Lock spaces that count as one for a while: a host's, and those that have joined it.
//
// A guest's grants bear its host's name, so a guest can neither bring locks along nor outlast its host. Bound spaces
// keep their own names, and each notes the host. So a bond begins and ends without a grant being touched, whatever its
// members are doing. It changes under all the partitions' latches, and so stands still for whoever holds one.
#pragma once

#include "mssql_locks/core/lock_table.hpp"

namespace mssql_locks {

template <class Platform>
class Bond {
public:
    explicit Bond(LockTable<Platform>& table) : table_(table), shared_(table.shared()) {}

    // Our space must not be bound, nor the host's to another. A fellow that waited only for us is granted.
    void join(SpaceId host) {
        under_all_latches([&] {
            shared_.spaces[host].bond = host;
            table_.space_state().bond = host;
            shared_.any_waiting_fellow(host, [this](SessionId fellow) {
                table_.reconsider_wait(fellow);
                return false;
            });
        });
        table_.send_wakeups();
    }

    // If the host leaves, or only the host would be left, the bond ends for all. Each keeps what it has been granted.
    void leave() {
        under_all_latches([&] {
            const SpaceId host = table_.space_state().bond.exchange(kNoSpace);
            const auto is_in_bond = [host](const SpaceState& space) { return space.bond == host; };
            SpaceState* const end = shared_.spaces + shared_.session_count;
            if (host == kNoSpace || (host != table_.space() && std::count_if(shared_.spaces, end, is_in_bond) > 1))
                return;
            for (SpaceState* space = shared_.spaces; space != end; ++space) {
                if (is_in_bond(*space))
                    space->bond = kNoSpace;
            }
        });
    }

private:
    template <class Change>
    void under_all_latches(Change change) {
        for (unsigned latch = 0; latch < kPartitionCount; ++latch)
            table_.platform().latch(latch);
        change();
        for (unsigned latch = kPartitionCount; latch-- > 0;)
            table_.platform().unlatch(latch);
    }

    LockTable<Platform>& table_;
    SharedState& shared_;
};

} // namespace mssql_locks
