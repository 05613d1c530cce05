// Closes the race between a reader that locks a gap and an inserter that has tested it but is not yet in the index.
//
//   reader                                   inserter
//   1. announce() its interest               1. begin_insertion()
//   2. lock the key above the gap            2. if is_announced(), test the gap without waiting
//   3. if stamp() has moved, let running     3. add the index entry, or back off and wait
//      insertions end and look again         4. end_insertion()
//
// All of these are sequentially consistent. If the inserter's step 1 comes before the reader's step 3, the reader sees
// the entry. If it comes after, the inserter sees the announcement and the lock.
//
// Topics are hashed into fixed arrays, so a collision costs a needless look and nothing else.
#pragma once

#include "mssql_locks/core/lock_table.hpp"

#include <bitset>

namespace mssql_locks {

using GapTopic = std::uint64_t;

// Somebody guards a gap in this index.
constexpr GapTopic index_topic(std::uint32_t database, HobtId index) {
    return mix_hash(mix_hash(database, index), 1);
}

// Somebody guards a gap in this index and has not said below which value.
constexpr GapTopic unknown_value_topic(GapTopic index) {
    return mix_hash(index, 2);
}

// Somebody guards the gap below one of the entries that have this value.
constexpr GapTopic below_value_topic(GapTopic index, std::uint64_t value_hash) {
    return mix_hash(mix_hash(index, 3), value_hash);
}

// Somebody reads the entries that have this value, and must not miss a new one.
constexpr GapTopic among_value_topic(GapTopic index, std::uint64_t value_hash) {
    return mix_hash(mix_hash(index, 4), value_hash);
}

// Somebody in this database holds an XACT lock, and so may have changed rows and keys that are not locked.
constexpr GapTopic transaction_topic(std::uint32_t database) {
    return mix_hash(database, 5);
}

// Somebody may keep readers from a row or entry of this table that no transaction has changed. `below` is any of its
// rows, entries or pages.
constexpr GapTopic unchanged_rows_topic(const ResourceId& below) {
    return mix_hash(mix_hash(below.database, relation_of_hobt(below.entity)), 6);
}

// Somebody changes entries of this index, which has several columns.
constexpr GapTopic changed_entries_topic(GapTopic index) {
    return mix_hash(index, 7);
}

// Whether the lock conflicts with S on a row, or with the IS above one.
constexpr bool blocks_row_readers(ResourceType type, Mode mode) {
    return is_row_or_page(type) && !compatible(mode, is_row(type) ? Mode::S : Mode::IS);
}

// How many have announced the topic, or another with its hash.
inline const std::atomic<std::uint32_t>& announcements_of(const SharedState& shared, GapTopic topic) {
    return shared.gaps.guards[topic % GapCounters::kGuardCount];
}

// The topics that a session has announced for one lifetime.
template <class Platform>
class GapAnnouncements {
public:
    explicit GapAnnouncements(SharedState& shared) : counters_(shared.gaps) {}

    void announce(GapTopic topic) {
        const auto position = static_cast<std::uint16_t>(topic % GapCounters::kGuardCount);
        if (announced_[position])
            return;
        positions_.push_back(position);
        announced_[position] = true;
        ++counters_.guards[position];
    }

    bool is_announced_by_others(GapTopic topic) const {
        const std::size_t position = topic % GapCounters::kGuardCount;
        return counters_.guards[position] > (announced_[position] ? 1U : 0U);
    }

    void withdraw_all() {
        for (const std::uint16_t position : positions_) {
            announced_[position] = false;
            --counters_.guards[position];
        }
        positions_.clear();
    }

    // Leaves them to the space, until withdraw_from(). A counter is lowered only if the space has its own share in it.
    void bequeath_to(SpaceState& space) {
        for (const std::uint16_t position : positions_) {
            announced_[position] = false;
            const std::uint64_t bit = std::uint64_t{1} << (position % 64);
            if ((space.gaps[position / 64].fetch_or(bit) & bit) != 0)
                --counters_.guards[position];
        }
        if (!positions_.empty())
            space.has_gaps = true;
        positions_.clear();
    }

    void withdraw_from(SpaceState& space) {
        if (!space.has_gaps.load() || !space.has_gaps.exchange(false))
            return;
        for (std::size_t word = 0; word < space.gaps.size(); ++word) {
            for (std::uint64_t bits = space.gaps[word].exchange(0); bits != 0; bits &= bits - 1)
                --counters_.guards[word * 64 + __builtin_ctzll(bits)];
        }
    }

private:
    GapCounters& counters_;
    std::bitset<GapCounters::kGuardCount> announced_;
    Vector<Platform, std::uint16_t> positions_;
};

class GapWatch {
public:
    // How many insertions have begun, above how many are running.
    using Stamp = std::uint64_t;

    GapWatch(SharedState& shared, SessionId session) : shared_(shared), session_(session) {}

    bool is_announced(GapTopic topic) const { return announcements_of(shared_, topic) != 0; }

    void begin_insertion(GapTopic index) const {
        // Published by the addition below. The serial tells this insertion from the session's next.
        const std::uint64_t serial = (marker(session_).load(std::memory_order_relaxed) >> kSerialShift) + 1;
        marker(session_).store((serial << kSerialShift) | code_of(index), std::memory_order_relaxed);
        word_at(code_of(index)) += kBegun + 1;
    }

    // Does nothing if none is running, so that error recovery can call it.
    void end_insertion() const {
        const std::uint64_t current = marker(session_).load(std::memory_order_relaxed);
        if ((current & kCodeMask) == 0)
            return;
        marker(session_).store(current & ~kCodeMask, std::memory_order_release);
        --word_at(current & kCodeMask);
    }

    Stamp stamp(GapTopic index) const { return word_at(code_of(index)); }
    static bool has_running(Stamp stamp) { return stamp % kBegun != 0; }
    static bool any_begun_between(Stamp earlier, Stamp later) { return earlier / kBegun != later / kBegun; }

    // Names the insertion into `index` that another session is running, or is 0. It has ended once the value differs.
    std::uint64_t running_insertion(SessionId session, GapTopic index) const {
        const std::uint64_t current = marker(session).load();
        return session != session_ && (current & kCodeMask) == code_of(index) ? current : 0;
    }

private:
    static constexpr Stamp kBegun = Stamp{1} << 16;
    static constexpr unsigned kSerialShift = 16;
    static constexpr std::uint64_t kCodeMask = (std::uint64_t{1} << kSerialShift) - 1;

    static std::uint64_t code_of(GapTopic index) { return index % GapCounters::kInsertionCount + 1; }
    std::atomic<std::uint64_t>& word_at(std::uint64_t code) const { return shared_.gaps.insertions[code - 1].word; }
    std::atomic<std::uint64_t>& marker(SessionId session) const { return shared_.sessions[session].insertion; }

    SharedState& shared_;
    SessionId session_;
};

} // namespace mssql_locks
