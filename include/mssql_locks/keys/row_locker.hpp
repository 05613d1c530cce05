// Takes a scan from one version of a row to the row as it now is, locked as the scan's policy says.
//
// Whatever it puts into the slot as a Row was, at some instant while its locks were held or would have been granted,
// the row's latest version, committed or our own. It never waits with a buffer pinned, or with another row's
// provisional locks.
#pragma once

#include "mssql_locks/keys/fresh_snapshot.hpp"
#include "mssql_locks/keys/page_outlook.hpp"
#include "mssql_locks/keys/row_pins.hpp"
#include "mssql_locks/keys/versions.hpp"

namespace mssql_locks {

// The index entry through which a row was reached.
struct EntryVisit {
    const IndexDefinition& index;
    const KeyValues& key;
    bool guards_gap;
    bool wants_row;         // otherwise only the key is locked
    bool wants_lock = true; // otherwise it will be given back at once
};

enum class Resolution : std::uint8_t {
    Row,      // it is in the slot
    KeyOnly,  // locked, but no row for this statement
    Absent,   // nothing there for this statement, or skipped
    Vanished, // another transaction has just deleted the row, or moved it to another key
};

// The scan's own tests of a row, if nobody could tell that they are made twice.
class RowFilter {
public:
    virtual bool passes() = 0;

protected:
    ~RowFilter() = default;
};

enum class Glance : std::uint8_t { Row, Rejected, NeedsResolving };

class RowLocker {
public:
    // Which rows need a lock of their own. It only ever changes to None, once a lock above covers them.
    enum class Need : std::uint8_t {
        None,
        Contended, // the locks are so brief that only a page on which somebody is writing needs them
        Every,
    };

    RowLocker(Relation table, Snapshot snapshot, TupleTableSlot* slot, const ReadPolicy& policy, ReferenceId reference);

    const ReadPolicy& policy() const { return policy_; }
    Need need() const { return need_; }
    VersionReader& reader() { return reader_; }
    RowKeys& keys() { return keys_; }
    RowPins& pins() { return pins_; }
    TupleTableSlot* slot() const { return slot_; }

    // `version` is what the reader has just read. The locks of a Row or KeyOnly are provisional until they are accepted
    // or rejected; if neither comes, they last until the next are taken.
    Resolution resolve(Version version, const EntryVisit* entry);
    void lock_end_key(const IndexDefinition& index);

    // Deals with a version that is in the snapshot, if it needs neither a lock nor a closer look.
    Glance glance(BlockNumber page, OffsetNumber offset) {
        if (unlikely(need_ == Need::Every))
            return glance_before_locking(page, offset);
        const bool is_clean = may_read_freely(page);
        return reader_.read_untouched(page, offset) && store_untouched(is_clean, nullptr) ? Glance::Row
                                                                                          : Glance::NeedsResolving;
    }

    // Puts the row of an index entry into the slot, if it is untouched and needs no lock.
    bool resolve_untouched_entry(const IndexDefinition& index, const ItemPointerData& tid) {
        const bool is_clean = may_read_freely(ItemPointerGetBlockNumberNoCheck(&tid));
        return (is_clean || need_ == Need::Contended) && reader_.read_untouched_entry(tid) &&
               store_untouched(is_clean, &index);
    }

    // The same for an entry of the table's row_key(), if it needs at most a lock that is free. Its identity is kEndKey
    // if the caller has not worked that out.
    bool resolve_untouched_key(const ItemPointerData& tid, std::uint64_t identity, bool guards_gap);

    // Whether an entry's own values will do for its row. The entry's page must have stayed pinned since it was read.
    bool may_skip_row(const ItemPointerData& tid) {
        const BlockNumber page = ItemPointerGetBlockNumberNoCheck(&tid);
        found_conflict_ = false;
        return may_read_freely(page) && BufferIsValid(reader_.index_pin()) && reader_.is_all_visible(page);
    }

    // Whether the lock of an entry that is not wanted would only be granted and given back.
    bool may_pass_by(const IndexDefinition& index, const ItemPointerData& tid) {
        return need_ == Need::None ||
               (pages_entered_ > kLockedInFull && meets_only_changes() &&
                reader_.is_all_visible(ItemPointerGetBlockNumberNoCheck(&tid))) ||
               is_unwanted_entry_free(index, tid);
    }

    // The same for all the index's entries at once.
    bool may_pass_by_all(const IndexDefinition& index) const {
        return need_ == Need::None ||
               (pages_entered_ > kLockedInFull && meets_only_changes() && !page_.may_entries_change(index));
    }

    // Whether every lock that could stand in the way is on a row that has been changed, so that an untouched row needs
    // no question about its page.
    bool meets_only_changes() const {
        return policy_.row_mode == Mode::S && !policy_.locks_pages && page_.are_only_changes_locked();
    }

    // Says that a row on the page is coming. It only warms the processor's cache.
    void expect_page(BlockNumber page) const { page_.expect(page); }

    // The scan will accept every row, so their locks need not be provisional.
    void expect_no_rejection() { may_reject_ = false; }
    // It will reject those that fail this filter, which may so be spared their locks.
    void expect_filter(RowFilter& filter) { filter_ = &filter; }
    // The scan's lock space holds the table so that no row needs a lock.
    void note_table_lock() { note_cover({Mode::Null, kNoPin, true}); }

    // Before the first row: somebody else will lock those that are wanted, so this scan reads as at READ COMMITTED.
    void read_briefly();

    // A scan of current rows starts from a snapshot of this moment. Any other keeps the statement's.
    void refresh_snapshot();

    // The scan has ended or starts again. Its longer locks stay.
    void finish();

    // Whether the last Row has changed since a snapshot that must not be outdated.
    bool found_conflict() const { return found_conflict_; }
    // Of the last entry that was locked.
    const EntryName& entry_name() const { return entry_name_; }

    // Whatever was read before this last rose is stale.
    std::uint64_t waits() const { return waits_; }
    std::uint64_t locks_taken() const { return locks_taken_; }
    double milliseconds_waited() const { return milliseconds_waited_; }

    // Takes a lock through this scan's reference, counting it and the time it took.
    Acquired take(const LockRequest& request);

private:
    using PageState = PageOutlook::State;

    // After so many pages, or locks on rows, one that would be granted and given back at once is not taken. Until then
    // the trace and the views show each step.
    static constexpr std::uint64_t kLockedInFull = 16;

    struct Requests;

    // Returns whether an untouched row on the page needs no lock of its own.
    bool enter_page(BlockNumber page) {
        // Asked for each row, since a scan can rest on a page for any time.
        if (need_ == Need::Contended && pages_entered_ > kLockedInFull && page_pin_ == kNoPin && meets_only_changes())
            return true;
        if (page == page_.page())
            return page_.is_clean();
        if (page_pin_ != kNoPin)
            leave_page();
        if (need_ != Need::Contended || ++pages_entered_ <= kLockedInFull)
            return lock_page(page);
        page_.turn_to(page, PageState::Unasked);
        const PageState state = page_.of_rows();
        return state == PageState::Clean || ((state == PageState::Closed || policy_.locks_pages) && lock_page(page));
    }

    // Whether untouched rows on the page may be read with no more ado.
    bool may_read_freely(BlockNumber page) {
        return need_ == Need::None || (need_ == Need::Contended && enter_page(page));
    }

    // Puts the version read last into the slot, and says whether it may be read without a lock. Whoever had its lock
    // before we asked has left a mark.
    bool store_untouched(bool is_page_clean, const IndexDefinition* index) {
        found_conflict_ = false;
        reader_.store(slot_);
        return likely(is_page_clean) || (are_locks_free(index) && reader_.is_untouched());
    }

    bool may_leave_to_writer(BlockNumber page) {
        return policy_.relies_on_writer &&
               (need_ == Need::None || outlook_for_passing(page).of_rows() == PageState::Clean);
    }

    PageOutlook& outlook_for_passing(BlockNumber page) {
        if (page != filtered_page_.page())
            filtered_page_.turn_to(page, ++pages_entered_ > kLockedInFull ? PageState::Unasked : PageState::Closed);
        return filtered_page_;
    }

    bool are_locks_free(const IndexDefinition* index);
    bool is_unwanted_entry_free(const IndexDefinition& index, const ItemPointerData& tid);

    Glance glance_before_locking(BlockNumber page, OffsetNumber offset);
    Resolution resolve_versioned(const Version& version);
    std::optional<Resolution> reach_current(Version& version, const EntryVisit* entry);
    std::optional<Resolution> lock_and_confirm(Version& version, const EntryVisit* entry, bool is_row);
    bool is_replaced_by_own(Version version);
    bool locks_entry_alone(const EntryVisit* entry) const;
    bool hides_change(const Version& version, const EntryVisit* entry) const;
    bool belongs_to(const EntryVisit& entry);
    bool lock_version(const Version& version, const EntryVisit* entry, bool is_row);
    bool pin_all(Requests& requests);
    bool wait_for_others(Version version, const EntryVisit* entry, bool is_row);
    std::optional<ResourceId> transaction_in_the_way(const Version& version, const EntryVisit* entry, bool is_row);
    void await_transaction(const ResourceId& transaction, const EntryVisit* entry);
    bool lock_page(BlockNumber page);
    void leave_page();
    void prepare_to_wait();
    void note_cover(const Acquired& acquired);

    VersionReader reader_;
    RowKeys keys_;
    TupleTableSlot* slot_;
    ReadPolicy policy_;
    ReferenceId reference_;
    RowPins pins_;
    Need need_;
    FreshSnapshot fresh_;
    RowFilter* filter_ = nullptr;
    PageOutlook page_; // that of the last row that had brief locks
    PinId page_pin_ = kNoPin;
    PageOutlook filtered_page_; // that of the last row that was filtered before it was locked
    std::uint64_t pages_entered_ = 0;
    LockRequest key_request_; // for resolve_untouched_key(), which changes only what differs
    EntryName entry_name_{};
    bool may_reject_ = true;
    bool found_conflict_ = false;
    std::uint64_t waits_ = 0;
    std::uint64_t locks_taken_ = 0;
    double milliseconds_waited_ = 0;
};

} // namespace mssql_locks
