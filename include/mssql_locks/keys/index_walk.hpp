// Reads the rows of some key ranges in key order, and guards their gaps where the policy asks for it.
//
// It goes by groups of entries with one value. Within a group the order is by TID and means nothing: an update can move
// a row behind the walk. So each row is reached from its version in the snapshot, and the newer versions that descend
// from none of those, which are rows that have come to the value since, follow at the end of the group.
//
// A gap is safe once the key above it is locked and no insertion has slipped in before that lock (see gap_watch.hpp).
// So the first lock in each group is followed by a check, and if need be by a second look from the last group's end.
#pragma once

#include "mssql_locks/keys/key_ranges.hpp"
#include "mssql_locks/keys/row_locker.hpp"

namespace mssql_locks {

class IndexWalk {
public:
    // With `wants_rows` off, only keys are locked, and next() runs to the end without returning any.
    IndexWalk(Relation index, const IndexDefinition& definition, KeyRanges& ranges, RowLocker& rows,
              bool wants_rows = true);

    // As KeyRanges::start().
    void start(bool backward);

    // Leaves the next row in the RowLocker's slot, for the caller to accept or reject.
    bool next() { return (is_in_stride_ && stride()) || next_by_groups(); }

    void finish() { cursor_.flush(); }

    std::uint64_t keys_locked() const { return keys_locked_; }

private:
    // Above a range lies the key whose gap ends it. It is locked last going up, and first going down.
    enum class Phase : std::uint8_t { BetweenRanges, Inside, Above };

    // A copy of an index entry, since the cursor's page does not last.
    struct SavedKey {
        IndexTuple entry;
        KeyValues key;
    };

    bool guards_gaps() const { return rows_.policy().range_mode != Mode::Null; }
    bool runs_backward() const { return backward_ && phase_ == Phase::Inside && !is_single_; }

    static constexpr int kRowsAhead = 3;

    bool stride();
    void look_ahead();
    bool next_by_groups();
    void copy_group_key();
    bool begin_range();
    void end_phase();
    void lock_end_key();
    void seek();
    void look_again();
    void announce_value();
    bool must_look_again();
    void begin_group();
    void end_group();
    bool is_at_group_entry();
    bool next_candidate(Version& version);
    bool next_newcomer(Version& version);
    bool account_for(Version version);
    bool visit(const Version& version);

    Relation index_;
    const IndexDefinition& definition_;
    KeyRanges& ranges_;
    RowLocker& rows_;
    MemoryContext home_;
    LeafCursor cursor_;
    Position resume_;
    bool wants_rows_;
    bool backward_ = false;
    Phase phase_ = Phase::BetweenRanges;
    bool is_single_ = false;
    bool has_finished_group_ = false;
    GapWatch::Stamp stamp_ = 0;
    std::uint64_t keys_locked_ = 0;

    SavedKey* group_;
    SavedKey* finished_group_;
    bool in_group_ = false;
    bool at_group_entry_ = false;
    bool must_advance_ = false;
    bool tid_was_dead_ = false;
    bool is_exclusive_ = false; // at most one row has the value
    bool has_lock_ = false;
    bool is_closed_ = false; // nothing more is wanted from the group
    bool is_stale_ = false;  // the cursor's copy of its page may have missed something
    bool is_in_stride_ = false;
    std::size_t strides_ = 0;
    std::array<std::uint64_t, kRowsAhead + 1> foreseen_{}; // a ring of the next keys' identities, or kEndKey
    int vanished_ = 0;
    int vanished_before_ = 0;
    ContextArray<ItemPointerData> visited_;
    ContextArray<ItemPointerData> newcomers_;
    std::size_t next_newcomer_ = 0;
    HTAB* accounted_ = nullptr;
};

} // namespace mssql_locks
