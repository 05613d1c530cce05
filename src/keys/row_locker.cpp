#include "mssql_locks/keys/row_locker.hpp"

#include "mssql_locks/backend/bound_sessions.hpp"
#include "mssql_locks/backend/native_locks.hpp"
#include "mssql_locks/keys/dirty_reads.hpp"
#include "mssql_locks/keys/unlocked_changes.hpp"

namespace mssql_locks {

namespace {

RowLocker::Need need_of(const ReadPolicy& policy) {
    if (policy.follows_cursor)
        return RowLocker::Need::Every;
    if (policy.row_mode == Mode::Null)
        return RowLocker::Need::None;
    return policy.row_mode == Mode::S && policy.hold == Hold::WhileReading ? RowLocker::Need::Contended
                                                                           : RowLocker::Need::Every;
}

} // namespace

// The locks of one row, in the order in which they are taken, and where their pins go.
struct RowLocker::Requests {
    struct Request {
        LockRequest lock;
        PinId* pin;
    };

    explicit Requests(ReferenceId through) : reference(through) {}

    void add(const LockPath& path, Mode mode, PinId& pin, Owner owner = Owner::Transaction) {
        if (count == 0)
            pins.first = path.resource;
        list[count++] = {{path, mode, Lifetime::Pinned, reference, owner}, &pin};
    }

    ReferenceId reference;
    RowPins::Set pins;
    int count = 0;
    std::array<Request, 3> list;
};

RowLocker::RowLocker(Relation table, Snapshot snapshot, TupleTableSlot* slot, const ReadPolicy& policy,
                     ReferenceId reference)
    : reader_(table, snapshot), keys_(table_info(table)), slot_(slot), policy_(policy), reference_(reference),
      pins_(policy_, reference), need_(need_of(policy)), fresh_(snapshot), page_(keys_, policy_.row_mode),
      filtered_page_(keys_, policy_.row_mode), key_request_{keys_.table().row_path(0, 0), Mode::Null, Lifetime::Pinned,
                                                            reference} {
    require_heap_storage(table);
}

void RowLocker::read_briefly() {
    policy_.row_mode = Mode::S;
    policy_.hold = Hold::WhileReading;
    policy_.tuple_lock = std::nullopt;
    need_ = need_of(policy_);
}

void RowLocker::refresh_snapshot() {
    if (policy_.visibility != Visibility::Versioned && !policy_.finds_conflicts)
        reader_.set_snapshot(fresh_.take());
}

// Neither VACUUM nor the holder of a row that we no longer want should have to wait for our wait.
void RowLocker::prepare_to_wait() {
    ++waits_;
    page_.close();
    filtered_page_.leave();
    pins_.give_back();
    ExecClearTuple(slot_);
    reader_.release();
}

Acquired RowLocker::take(const LockRequest& request) {
    ++locks_taken_;
    if (const Attempt attempt = try_lock(request); attempt.granted())
        return attempt.acquired;
    prepare_to_wait();
    const TimestampTz start = GetCurrentTimestamp();
    const Acquired acquired = take_lock(request, policy_.timeout).acquired;
    milliseconds_waited_ += static_cast<double>(GetCurrentTimestamp() - start) / 1000;
    return acquired;
}

// A cursor's lock outlives the transaction's, so nothing covers it.
void RowLocker::note_cover(const Acquired& acquired) {
    if (acquired.is_covered && !policy_.follows_cursor)
        need_ = Need::None;
}

void RowLocker::leave_page() {
    page_.leave();
    unpin(reference_, std::exchange(page_pin_, kNoPin));
}

// Keeps the page's lock from one row to the next, and answers as enter_page() does.
bool RowLocker::lock_page(BlockNumber page) {
    page_.leave();
    const Mode mode = policy_.locks_pages ? policy_.row_mode : page_intent_for(policy_.row_mode);
    page_pin_ = take({keys_.table().page_path(page), mode, Lifetime::Pinned, reference_}).pin;
    page_.turn_to(page, need_ == Need::Contended ? PageState::Unasked : PageState::Closed);
    return page_.of_rows() == PageState::Clean;
}

// Those of the row in the slot, whose page has been entered. This asks about the row wherever locks_entry_alone() might
// have it locked.
bool RowLocker::are_locks_free(const IndexDefinition* index) {
    if (need_ != Need::Contended || locks_taken_ <= kLockedInFull)
        return false;
    if (meets_only_changes())
        return true;
    if (index == nullptr || index->is_primary)
        return page_.is_row_free(slot_);
    return page_.is_entry_free(*index, slot_) &&
           ((policy_.is_covered && !keys_.table().names_rows_by_place()) || page_.is_row_free(slot_));
}

// The entry's name may need its row.
bool RowLocker::is_unwanted_entry_free(const IndexDefinition& index, const ItemPointerData& tid) {
    const PageState state = outlook_for_passing(ItemPointerGetBlockNumberNoCheck(&tid)).of_entries(index);
    if (state != PageState::HeldBelow)
        return state == PageState::Clean;
    if (policy_.locks_pages || !reader_.read_untouched_entry(tid))
        return false;
    if (meets_only_changes())
        return true;
    reader_.store(slot_);
    return filtered_page_.is_entry_free(index, slot_);
}

Glance RowLocker::glance_before_locking(BlockNumber page, OffsetNumber offset) {
    if ((filter_ == nullptr && !policy_.relies_on_writer) || policy_.range_mode != Mode::Null)
        return Glance::NeedsResolving;
    const PageState state = outlook_for_passing(page).of_rows();
    if (state == PageState::Closed || !reader_.read_untouched(page, offset))
        return Glance::NeedsResolving;
    reader_.store(slot_);
    if (unlikely(state == PageState::HeldBelow) &&
        (policy_.locks_pages || !filtered_page_.is_row_free(slot_) || !reader_.is_untouched()))
        return Glance::NeedsResolving;
    if (policy_.relies_on_writer)
        return Glance::Row;
    return filter_->passes() ? Glance::NeedsResolving : Glance::Rejected;
}

// Whoever changes a column that the entry holds takes X on it first. But a duplicate that is named by its place changes
// its name with every update, and would leave our lock behind.
bool RowLocker::locks_entry_alone(const EntryVisit* entry) const {
    return policy_.is_covered && entry != nullptr && !entry->index.is_primary &&
           (!keys_.table().names_rows_by_place() || !may_have_duplicates(entry->index, entry->key.nulls.data()));
}

// False if READPAST skips the row.
bool RowLocker::pin_all(Requests& requests) {
    for (int i = 0; i < requests.count; ++i) {
        const auto& [lock, pin] = requests.list[i];
        if (policy_.skips_locked) {
            if (const Attempt attempt = try_lock(lock); attempt.granted()) {
                *pin = attempt.acquired.pin;
                ++locks_taken_;
                continue;
            }
            if (is_row(last_obstacle().resource.type)) {
                pins_.give_back(requests.pins);
                return false;
            }
        }
        const Acquired acquired = take(lock);
        *pin = acquired.pin;
        note_cover(acquired);
    }
    pins_.replace(requests.pins);
    return true;
}

// The index key first, then the row. Every name is worked out before the first wait, which empties the slot.
bool RowLocker::lock_version(const Version& version, const EntryVisit* entry, bool is_row) {
    const TableInfo& table = keys_.table();
    const BlockNumber page = ItemPointerGetBlockNumber(&version.tid);
    const bool through_other_index = entry != nullptr && !entry->index.is_primary;
    const bool guards_gap = entry != nullptr && entry->guards_gap;
    const bool locks = policy_.row_mode != Mode::Null;
    const bool locks_row = locks && is_row && !locks_entry_alone(entry);

    Requests requests(reference_);
    if (locks && (through_other_index || guards_gap)) {
        entry_name_ = keys_.entry_name(entry->index, entry->key.values.data(), entry->key.nulls.data(), slot_);
        requests.add(guards_gap || entry->index.allows.rows ? table.key_path(entry->index, entry_name_.identity, page)
                                                            : table.page_path(entry->index, page),
                     guards_gap ? policy_.range_mode : policy_.row_mode, requests.pins.key);
    }
    // Our own update of a row that is named by its place is guarded by the lock on the version that it replaced.
    const bool is_guarded = table.names_rows_by_place() && version.is_own() && version.from_update;
    if (locks_row && policy_.locks_pages)
        requests.add(table.page_path(page), policy_.row_mode, requests.pins.row);
    else if (locks_row && !is_guarded && (through_other_index || !guards_gap))
        requests.add(keys_.row_path(slot_), policy_.row_mode, requests.pins.row);
    if (is_row && policy_.follows_cursor)
        requests.add(keys_.row_path(slot_), Mode::U, requests.pins.cursor, Owner::Cursor);

    if (is_row && version.is_settled() && may_leave_to_writer(page)) {
        requests.count = 0;
    } else if (locks && is_row && policy_.hold < Hold::Transaction) {
        const std::uint64_t waits_before = waits_;
        const bool is_clean = enter_page(page);
        if (version.is_settled() && waits_ == waits_before &&
            (is_clean || are_locks_free(entry != nullptr ? &entry->index : nullptr)))
            requests.count = 0;
    }
    return pin_all(requests);
}

void RowLocker::lock_end_key(const IndexDefinition& index) {
    Requests requests(reference_);
    requests.add(keys_.table().key_path(index, kEndKey), policy_.range_mode, requests.pins.key);
    entry_name_ = {};
    pin_all(requests);
}

// A transaction that has changed a row newer than its snapshot must see its own version alone.
bool RowLocker::is_replaced_by_own(Version version) {
    Version latest = version;
    while (latest.removed == Actor::Committed && reader_.follow(latest))
        continue;
    return latest.removed == Actor::OwnEarlier || !reader_.reread(version);
}

bool RowLocker::belongs_to(const EntryVisit& entry) {
    KeyValues key;
    return keys_.extract(entry.index, slot_, key) && are_equal(entry.index, key, entry.key);
}

// An update's version that is named by its place has no lock, and a walk that locks no entries may be offered that one
// alone, if the update has brought the row into its range.
bool RowLocker::hides_change(const Version& version, const EntryVisit* entry) const {
    return entry == nullptr && version.from_update && keys_.table().names_rows_by_place();
}

// Waits for a transaction that stands in the way although our locks were granted, and returns whether one did. The
// locks go first, since it may be about to need them.
bool RowLocker::wait_for_others(Version version, const EntryVisit* entry, bool is_row) {
    const bool is_changing = version.removed == Actor::Pending;
    if (!is_row) {
        // The update will leave our lock behind if the duplicate is named after its place.
        if (!is_changing || !entry->wants_lock || !keys_.table().names_rows_by_place() ||
            !may_have_duplicates(entry->index, entry->key.nulls.data()))
            return false;
        reader_.store(slot_);
        const LockRequest row{keys_.row_path(slot_), Mode::S, Lifetime::Pinned, reference_};
        prepare_to_wait();
        unpin(reference_, take(row).pin);
        return true;
    }
    if (locks_entry_alone(entry))
        return false;
    // A writer holds a lock that conflicts with ours, except for a moment when it dies.
    const TransactionId other = version.created == Actor::Pending ? version.creator
                                : is_changing                     ? version.remover
                                : policy_.tuple_lock              ? reader_.find_tuple_locker(*policy_.tuple_lock)
                                                                  : InvalidTransactionId;
    if (!TransactionIdIsValid(other))
        return false;
    refuse_row_of_partner(other, reader_.table());
    prepare_to_wait();
    wait_natively(other, reader_.table(), version.tid, policy_.timeout);
    return true;
}

// A row that has not been admitted is passed by like any other's: its inserter may be waiting for our locks.
std::optional<ResourceId> RowLocker::transaction_in_the_way(const Version& version, const EntryVisit* entry,
                                                            bool is_row) {
    const std::optional<ResourceId> transaction =
        is_row || entry->wants_lock ? transaction_guarding(version) : std::nullopt;
    if (!transaction)
        return std::nullopt;
    reader_.store(slot_);
    const bool may_be_unadmitted = entry == nullptr && version.created == Actor::Pending && !version.from_update;
    return may_be_unadmitted && !is_admitted(keys_, slot_) ? std::nullopt : transaction;
}

// Our locks go first, since it may come back to the row.
void RowLocker::await_transaction(const ResourceId& transaction, const EntryVisit* entry) {
    const bool is_at_entry = entry != nullptr && !entry->index.is_primary;
    const ResourceId row = is_at_entry ? keys_.table().key_path(entry->index, entry_name_.identity).resource
                                       : keys_.row_path(slot_).resource;
    prepare_to_wait();
    leave_page();
    const bool is_to_change = strength_of(policy_.row_mode) > Strength::Shared;
    unpin(reference_, take(request_to_await(transaction, {row, is_to_change}, reference_)).pin);
}

Resolution RowLocker::resolve_versioned(const Version& version) {
    if (!version.in_snapshot || (version.removed == Actor::Committed && is_replaced_by_own(version)))
        return Resolution::Absent;
    reader_.store(slot_);
    return Resolution::Row;
}

// Follows the row to its latest version, and leaves that in the slot. Returns a resolution if there is nothing to lock.
std::optional<Resolution> RowLocker::reach_current(Version& version, const EntryVisit* entry) {
    const bool is_dirty = policy_.visibility == Visibility::Dirty;
    while (version.removed == Actor::Committed || (is_dirty && version.removed == Actor::Pending)) {
        Version earlier = version;
        if (reader_.follow(version) && version.created != Actor::Nobody)
            continue;
        // Unless the change that we were following has been rolled back.
        if (earlier.removed == Actor::Committed || !ItemPointerIsValid(&earlier.successor) ||
            !reader_.reread(earlier) || earlier.removed == Actor::Committed)
            return Resolution::Vanished;
        version = earlier;
    }
    if (version.created == Actor::Nobody)
        return Resolution::Absent;
    reader_.store(slot_);
    // Only a version in the snapshot is sure to have the key of the entry that led to it.
    if (entry != nullptr && !version.in_snapshot && !policy_.follows_moved_rows && !belongs_to(*entry))
        return Resolution::Vanished;
    return std::nullopt;
}

// Returns nothing if the row has changed meanwhile, and must be followed further.
std::optional<Resolution> RowLocker::lock_and_confirm(Version& version, const EntryVisit* entry, bool is_row) {
    const Resolution success = is_row ? Resolution::Row : Resolution::KeyOnly;
    const std::uint64_t waits_before = waits_;
    if (need_ == Need::None)
        pins_.replace({});
    else if (!lock_version(version, entry, is_row))
        return Resolution::Absent;
    // Whoever changed it before our lock has left a mark.
    const bool was_settled = version.is_settled();
    if (waits_ == waits_before && was_settled && reader_.is_untouched())
        return success;

    const auto exists = [&] { return reader_.reread(version) && version.created != Actor::Nobody; };
    if (may_others_lock_transactions()) {
        if (!exists())
            return Resolution::Vanished;
        if (const std::optional<ResourceId> transaction = transaction_in_the_way(version, entry, is_row)) {
            if (policy_.skips_locked) {
                pins_.give_back();
                return Resolution::Absent;
            }
            await_transaction(*transaction, entry);
            return reader_.reread(version) ? std::nullopt : std::optional(Resolution::Vanished);
        }
    }
    // Only now, so that a transaction whose XACT we have found free cannot seem to be running.
    if (!exists())
        return Resolution::Vanished;
    // Its locks may have been left out, and are needed now.
    if (was_settled && !version.is_settled())
        return std::nullopt;
    if (!version.is_settled())
        refuse_row_of_partner(version.created == Actor::Pending ? version.creator : version.remover, reader_.table());
    // We got its lock, so its inserter has not been admitted yet, and will find our locks. Or it is an update that has
    // kept the key, and the row is reached from the version before.
    if (version.created == Actor::Pending && (policy_.skips_locked || !hides_change(version, entry)))
        return Resolution::Absent;
    if (wait_for_others(version, entry, is_row))
        return reader_.reread(version) ? std::nullopt : std::optional(Resolution::Vanished);
    if (version.removed == Actor::Committed)
        return std::nullopt;
    reader_.store(slot_);
    return success;
}

Resolution RowLocker::resolve(Version version, const EntryVisit* entry) {
    found_conflict_ = false;
    keys_.reset();
    if (policy_.visibility == Visibility::Versioned)
        return resolve_versioned(version);

    const bool wants_row = entry == nullptr || entry->wants_row;
    const bool wants_key = entry != nullptr && (entry->guards_gap || !wants_row);
    for (;;) {
        if (policy_.finds_conflicts && wants_row && version.in_snapshot && version.removed == Actor::Committed) {
            found_conflict_ = true;
            return resolve_versioned(version);
        }
        if (const std::optional<Resolution> nothing = reach_current(version, entry))
            return *nothing;
        const bool is_row = wants_row && version.created != Actor::OwnLater && version.removed != Actor::OwnEarlier;
        if (!is_row && !wants_key)
            return Resolution::Absent;
        found_conflict_ = policy_.finds_conflicts && !version.in_snapshot;
        if (policy_.visibility == Visibility::Dirty) {
            if (version.created == Actor::Pending)
                detoast_dirty_row(reader_.table(), slot_);
            return Resolution::Row;
        }
        if (policy_.qualifies_first && (!is_row || version.created == Actor::Pending))
            return Resolution::Absent;
        if (policy_.qualifies_first && filter_ != nullptr && !filter_->passes()) {
            pins_.replace({});
            return Resolution::Row; // for the scan to reject
        }
        if (const std::optional<Resolution> resolution = lock_and_confirm(version, entry, is_row))
            return *resolution;
    }
}

bool RowLocker::resolve_untouched_key(const ItemPointerData& tid, std::uint64_t identity, bool guards_gap) {
    const BlockNumber page = ItemPointerGetBlockNumberNoCheck(&tid);
    const bool is_brief = policy_.hold < Hold::Transaction;
    if (need_ != Need::Every && resolve_untouched_entry(*keys_.table().primary, tid))
        return true;
    if (may_leave_to_writer(page) && reader_.read_untouched_entry(tid)) {
        reader_.store(slot_);
        return true;
    }
    if (need_ == Need::None || policy_.follows_cursor || policy_.locks_pages || (is_brief && page != page_.page()) ||
        !reader_.read_untouched_entry(tid))
        return false;
    found_conflict_ = false;
    reader_.store(slot_);

    // If the row turns out to have changed just now, a kept lock is one too many, which does no harm.
    const bool is_final = !is_brief && (guards_gap || !may_reject_);
    keys_.reset();
    key_request_.path.resource.detail = identity != kEndKey ? identity : keys_.row_identity(slot_);
    key_request_.path.page = page;
    key_request_.mode = guards_gap ? policy_.range_mode : policy_.row_mode;
    key_request_.lifetime = is_final ? Lifetime::Kept : Lifetime::Pinned;
    const Attempt attempt = try_lock(key_request_);
    if (!attempt.granted())
        return false;
    ++locks_taken_;
    if (!reader_.is_untouched()) {
        unpin(reference_, attempt.acquired.pin);
        return false;
    }
    note_cover(attempt.acquired);
    if (attempt.acquired.pin != kNoPin)
        pins_.replace({kNoPin, attempt.acquired.pin, kNoPin, key_request_.path.resource});
    return true;
}

void RowLocker::finish() {
    ExecClearTuple(slot_);
    reader_.release();
    pins_.give_back();
    pins_.leave_row();
    leave_page();
    filtered_page_.leave();
}

} // namespace mssql_locks
