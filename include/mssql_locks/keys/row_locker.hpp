// Takes a scan from one version of a row to the row as it now is, locked as the scan's policy says.
#pragma once

#include "mssql_locks/backend/locks.hpp"
#include "mssql_locks/keys/row_keys.hpp"
#include "mssql_locks/keys/versions.hpp"

namespace mssql_locks {

enum class Visibility : std::uint8_t {
    Versioned, // what the snapshot sees
    Dirty,     // the latest version, committed or not
    Current,   // the latest committed version
};

// How long the lock on a row that the scan returns is held.
enum class Hold : std::uint8_t { WhileReading, UntilNextRow, Statement, Transaction, ByHand };

struct ReadPolicy {
    Visibility visibility = Visibility::Versioned;
    Mode row_mode = Mode::Null;   // S, U or X; NULL where a table lock does instead, or nothing is locked
    Mode range_mode = Mode::Null; // for keys whose gaps must be guarded, if any must
    Hold hold = Hold::WhileReading;
    int timeout = kSessionTimeout;
    bool locks_pages = false;     // in place of rows
    bool skips_locked = false;    // READPAST
    bool follows_cursor = false;  // a CURSOR-owned U on the row returned last
    bool finds_conflicts = false; // with changes made since the snapshot

    // PostgreSQL's own lock, which the statement will take on each row that is returned, and is ready to wait for.
    std::optional<LockTupleMode> tuple_lock = std::nullopt;
};

// The index entry through which a row was reached.
struct EntryVisit {
    const IndexDefinition& index;
    const KeyValues& key;
    bool guards_gap;
    bool wants_row; // otherwise only the key is locked
};

enum class Resolution : std::uint8_t {
    Row,      // it is in the slot
    KeyOnly,  // locked, but no row for this statement
    Absent,   // nothing there for this statement, or skipped
    Vanished, // another transaction has just deleted the row, or moved it to another key
};

class RowLocker {
public:
    RowLocker(Relation table, Snapshot snapshot, TupleTableSlot* slot, const ReadPolicy& policy, ReferenceId reference);

    const ReadPolicy& policy() const { return policy_; }
    VersionReader& reader() { return reader_; }
    RowKeys& keys() { return keys_; }
    TupleTableSlot* slot() const { return slot_; }

    // `version` is what the reader has just read. The locks of a Row or KeyOnly are provisional until accept() or
    // reject(); if neither comes, they last until the next are taken, so that a second look keeps its place.
    Resolution resolve(Version version, const EntryVisit* entry);
    void lock_end_key(const IndexDefinition& index);

    // Puts a version that is in the snapshot into the slot, if it needs neither a lock nor a closer look.
    bool resolve_untouched(BlockNumber page, OffsetNumber offset) {
        if (!may_read_freely(page) || !reader_.read_untouched(page, offset))
            return false;
        found_conflict_ = false;
        reader_.store(slot_);
        return true;
    }

    // The same for an entry of the primary key, if it needs at most a lock that is free. Its identity is kEndKey if
    // the caller has not worked that out.
    bool resolve_untouched_key(const ItemPointerData& tid, std::uint64_t identity, bool guards_gap);

    void accept() {
        if (has_provisional_)
            hold_provisional();
    }
    void reject() {
        if (has_provisional_)
            drop_provisional();
    }
    void expect_no_rejection() { may_reject_ = false; }

    // To be called before looking for the next row.
    void leave_row() {
        if (lingers_)
            drop_lingering();
    }

    // Whether the locks are so brief that a row which nobody is changing needs none.
    bool may_skip_locks() const { return may_skip_locks_; }

    // Whether untouched rows on the page may be read with no more ado.
    bool may_read_freely(BlockNumber page) {
        return is_unlocked_ || (may_skip_locks_ && (page == page_ ? page_is_clean_ : enter_page(page)));
    }

    // The scan has ended or starts again. Its longer locks stay.
    void finish();

    // These describe the last resolve() or lock_end_key().
    bool waited() const { return waited_; }
    bool found_conflict() const { return found_conflict_; }
    const EntryName& entry_name() const { return entry_name_; }

    // The scan is looking again, and the second tells whether it has held the last key's lock ever since.
    void note_look() { provisional_.was_held_at_look = true; }
    bool was_held_at_look() const { return provisional_.was_held_at_look; }

    std::uint64_t locks_taken() const { return locks_taken_; }
    double milliseconds_waited() const { return milliseconds_waited_; }

    // Takes a lock through this scan's reference, counting it and the time it took.
    Acquired take(const LockRequest& request);

private:
    struct Pins {
        PinId key = kNoPin;
        PinId row = kNoPin;
        PinId cursor = kNoPin;
        ResourceId resource; // of the first lock
        bool was_held_at_look = false;
    };

    enum class Locked : std::uint8_t { AtOnce, AfterWait, Skipped };

    bool reach_latest(Version& version, bool& moved);
    bool is_replaced_by_own(Version version);
    bool belongs_to(const EntryVisit& entry);
    Locked lock_version(const Version& version, const EntryVisit* entry, bool is_row);
    Locked pin_all(const LockRequest* requests, PinId* const* pins, int count, Pins& fresh);
    bool wait_for_others(Version version, const EntryVisit* entry, bool is_row);
    bool enter_page(BlockNumber page);
    void drop(Pins& pins) const;
    void hold_provisional();
    void drop_provisional();
    void drop_lingering();
    void leave_page();
    void let_go_of_buffers();
    void detoast_dirty_row();

    VersionReader reader_;
    RowKeys keys_;
    TupleTableSlot* slot_;
    ReadPolicy policy_;
    ReferenceId reference_;
    LockRequest key_request_; // for resolve_untouched_key(), which changes only what differs
    Pins provisional_;
    Pins lingering_;
    bool has_provisional_ = false;
    bool may_reject_ = true;
    bool lingers_ = false;
    PinId page_pin_ = kNoPin;
    BlockNumber page_ = InvalidBlockNumber;
    bool page_is_clean_ = false;
    bool is_unlocked_;
    bool may_skip_locks_;
    bool is_covered_ = false; // by a kept lock on the table or partition
    bool waited_ = false;
    bool found_conflict_ = false;
    EntryName entry_name_{};
    std::uint64_t locks_taken_ = 0;
    double milliseconds_waited_ = 0;
};

} // namespace mssql_locks
