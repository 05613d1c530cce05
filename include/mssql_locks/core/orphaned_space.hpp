// A lock space that has no members, as a prepared transaction's. It only holds: it never waits, so it is in no cycle.
// Any session may act for it, one at a time. Nothing here throws.
#pragma once

#include "mssql_locks/core/bequest.hpp"
#include "mssql_locks/core/gap_watch.hpp"

namespace mssql_locks {

struct StoredLock {
    ResourceId resource;
    Mode mode = Mode::Null;
    std::string_view label;
};

template <class Platform>
class OrphanedSpace {
public:
    OrphanedSpace(LockTable<Platform>& agent, SpaceId space)
        : agent_(agent), space_(space), state_(agent.shared().spaces[space]) {}

    // Takes over what the agent has set aside. The space must be empty. No lock is for an instant not held.
    void adopt() {
        BequestList<Platform>(agent_).pass_published_to(space_);
        SpaceState& former = agent_.space_state();
        if (!former.has_gaps.exchange(false))
            return;
        for (std::size_t word = 0; word < former.gaps.size(); ++word)
            state_.gaps[word] = former.gaps[word].exchange(0);
        state_.has_gaps = true;
    }

    // Takes locks that were granted before the table was made, and so asks nobody. If the table cannot hold them all,
    // returns false and leaves the space empty.
    bool restore(const StoredLock* locks, std::size_t count) {
        if (impose(locks, count))
            return true;
        release_all();
        return false;
    }

    void release_all() {
        BequestList<Platform>(agent_).take_from(state_);
        if (state_.has_gaps.load())
            GapAnnouncements<Platform>(agent_.shared()).withdraw_from(state_);
    }

private:
    bool impose(const StoredLock* locks, std::size_t count) {
        BequestList<Platform> list(agent_);
        if (!list.reserve(count))
            return false;
        for (const StoredLock* lock = locks; lock != locks + count; ++lock) {
            if (guards_gap(lock->mode)) {
                const GapTopic index = index_topic(lock->resource.database, lock->resource.entity);
                announce(index);
                announce(unknown_value_topic(index));
            }
            if (blocks_row_readers(lock->resource.type, lock->mode))
                announce(unchanged_rows_topic(lock->resource));
            if (lock->resource.type == ResourceType::Transaction)
                announce(transaction_topic(lock->resource.database));
            const GrantRef place = agent_.impose(lock->resource, lock->label, lock->mode, space_);
            if (!place.exists())
                return false;
            agent_.shared().slots[place.grant].grant.lasting = lock->resource.type != ResourceType::Application;
            list.add({place.head, place.grant});
        }
        list.publish_to(state_);
        return true;
    }

    void announce(GapTopic topic) {
        const std::size_t position = topic % GapCounters::kGuardCount;
        const std::uint64_t bit = std::uint64_t{1} << (position % 64);
        if ((state_.gaps[position / 64].fetch_or(bit) & bit) == 0)
            ++agent_.shared().gaps.guards[position];
        state_.has_gaps = true;
    }

    LockTable<Platform>& agent_;
    SpaceId space_;
    SpaceState& state_;
};

} // namespace mssql_locks
