// Reads the rows of some key ranges in key order, and guards their gaps where the policy asks for it.
//
// It goes by groups of entries with one value. Within a group the order is by TID and means nothing, so newcomers.hpp
// sees to it that each row is met once. docs/architecture.md has the whole argument, which rests on these:
//
//  1. No row of a group is returned before the group is Secured, so until then the walk may look again from the end of
//     the last finished group.
//  2. Where gaps are guarded, a group is Secured by a lock on one of its keys, if no insertion has begun between the
//     last look and that lock (see gap_watch.hpp). From then on nothing enters the group, or the gap below it.
//  3. Where gaps are guarded, only a Secured group is ever finished.
#pragma once

#include "mssql_locks/keys/covered_columns.hpp"
#include "mssql_locks/keys/key_ranges.hpp"
#include "mssql_locks/keys/newcomers.hpp"
#include "mssql_locks/keys/row_locker.hpp"

namespace mssql_locks {

class IndexWalk {
public:
    // With `wants_rows` off, only keys are locked, and next() runs to the end without returning any.
    IndexWalk(Relation index, const IndexDefinition& definition, KeyRanges& ranges, RowLocker& rows,
              bool wants_rows = true);

    // The caller needs no other columns, so a row on an all-visible page need not be visited.
    void read_from_entries(const EntryColumns& columns);

    // As KeyRanges::start().
    void start(bool backward);

    // Leaves the next row in the RowLocker's slot, for the caller to accept or reject.
    bool next() { return (pace_ == Pace::Striding && stride()) || next_by_groups(); }

    void finish() { cursor_.flush(); }

    std::uint64_t keys_locked() const { return keys_locked_; }

private:
    // How the current range is read. One value of a unique key has no direction, and no gap to guard if it is found.
    enum class Course : std::uint8_t { Up, Down, Single };

    // Above a range lies the key whose gap ends it. It is locked last going up, and first going down.
    enum class Phase : std::uint8_t { BetweenRanges, Inside, Above };

    enum class Step : std::uint8_t {
        BetweenGroups,
        AtEntry,   // the cursor is on a TID of the group that has not been read
        PastLive,  // it is on one that has
        PastDead,  // the same, and nobody can see what that led to
        Newcomers, // it has left the group
        Closed,    // it is within the group, of which nothing more is wanted
    };

    enum class Standing : std::uint8_t { Open, Secured };

    // While Striding, rows are returned without minding the groups, and `key_` is out of date.
    enum class Pace : std::uint8_t { ByGroups, Striding };

    // A copy of an index entry, since the cursor's page does not last.
    struct SavedKey {
        IndexTuple entry;
        Size room;
        KeyValues key;
    };

    struct Group {
        Step step = Step::BetweenGroups;
        Standing standing = Standing::Open;
        int vanished = 0;               // rows that have left it under our eyes
        std::uint64_t waits_before = 0; // as it began
        bool is_ruled_out = false;      // by a key that makes no range
    };

    static constexpr int kRowsAhead = 3;
    static constexpr int kPagesAhead = 16;

    bool guards_gaps() const { return guards_gaps_; }
    // A lock on the table guards every gap, but what was read before it was granted is stale.
    bool needs_to_guard() const {
        return rows_.policy().range_mode != Mode::Null && (rows_.need() != RowLocker::Need::None || !wants_rows_);
    }
    bool guards_this_gap() const { return guards_gaps() && !(phase_ == Phase::Inside && course_ == Course::Single); }
    bool runs_backward() const { return course_ == Course::Down && phase_ == Phase::Inside; }
    bool walks_row_key() const { return definition_.is_primary && definition_.has_one_row_a_key; }
    bool has_one_row_at_most() const;
    bool is_cursor_stale() const { return group_.vanished != 0 || group_.waits_before != rows_.waits(); }

    bool may_stride() const;
    bool take_in_stride(const ItemPointerData& tid, std::uint64_t identity);
    bool begin_stride();
    const ItemPointerData* peek_wanted();
    bool stride();
    void look_ahead();
    void expect_pages();
    bool next_by_groups();
    bool begin_range();
    void end_phase();
    void lock_end_key();
    void seek_from(const Position& start);
    void seek();
    void look_again();
    void announce_value();
    bool is_lock_in_time(bool has_waited);
    void copy_group_key();
    bool may_pass_by(const ItemPointerData& tid);
    bool pass_by_entry();
    void begin_group();
    void end_group();
    bool is_at_group_entry();
    void take_census();
    bool next_candidate(Version& version);
    bool visit(const Version& version);

    Relation index_;
    const IndexDefinition& definition_;
    KeyRanges& ranges_;
    RowLocker& rows_;
    const bool wants_rows_;
    const EntryColumns* entry_columns_ = nullptr;
    LeafCursor cursor_;
    Position resume_;
    Newcomers newcomers_;
    SavedKey* key_;       // the group's
    SavedKey* spare_key_; // the one before

    Course direction_ = Course::Up;
    Course course_ = Course::Up;
    Phase phase_ = Phase::BetweenRanges;
    Pace pace_ = Pace::ByGroups;
    Group group_;
    SavedKey* resumes_after_ = nullptr; // null until a group of the range has been finished
    GapWatch::Stamp stamp_ = 0;         // at the last look
    bool guards_gaps_ = false;          // as of the last look
    bool may_need_next_key_ = false;    // a single key is first expected to be there
    int vanished_at_last_look_ = 0;

    std::uint64_t keys_locked_ = 0;
    int rows_expected_ = 0; // whose pages expect_pages() has seen to
    std::size_t strides_ = 0;
    std::array<std::uint64_t, kRowsAhead + 1> foreseen_{}; // a ring of the next keys' identities, or kEndKey
};

} // namespace mssql_locks
