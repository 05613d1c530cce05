#include "mssql_locks/keys/row_locker.hpp"

extern "C" {
#include "access/heaptoast.h"
}

namespace mssql_locks {

RowLocker::RowLocker(Relation table, Snapshot snapshot, TupleTableSlot* slot, const ReadPolicy& policy,
                     ReferenceId reference)
    : reader_(table, snapshot), keys_(table_info(table)), slot_(slot), policy_(policy),
      reference_(reference), key_request_{keys_.table().row_path(0, 0), Mode::Null, Lifetime::Pinned, reference},
      is_unlocked_(policy.row_mode == Mode::Null && !policy.follows_cursor),
      may_skip_locks_(policy.row_mode == Mode::S && policy.hold == Hold::WhileReading && !policy.follows_cursor) {
    require_heap_storage(table);
}

void RowLocker::let_go_of_buffers() {
    ExecClearTuple(slot_);
    reader_.release();
}

void RowLocker::drop(Pins& pins) const {
    unpin(reference_, pins.cursor);
    unpin(reference_, pins.row);
    unpin(reference_, pins.key);
    pins = {};
}

void RowLocker::drop_lingering() {
    drop(lingering_);
    lingers_ = false;
}

void RowLocker::leave_page() {
    unpin(reference_, std::exchange(page_pin_, kNoPin));
    page_ = InvalidBlockNumber;
}

Acquired RowLocker::take(const LockRequest& request) {
    ++locks_taken_;
    if (const Attempt attempt = try_lock(request); attempt.granted())
        return attempt.acquired;
    // Neither VACUUM nor the holder of a row that we no longer want should have to wait for our wait.
    drop(provisional_);
    let_go_of_buffers();
    waited_ = true;
    const TimestampTz start = GetCurrentTimestamp();
    const Acquired acquired = take_lock(request, policy_.timeout).acquired;
    milliseconds_waited_ += static_cast<double>(GetCurrentTimestamp() - start) / 1000;
    return acquired;
}

// Keeps the page's lock from one row to the next. Returns whether no other transaction has changed a row on it, or is
// about to: each would hold IX. Reading such a row needs no lock of its own.
bool RowLocker::enter_page(BlockNumber page) {
    if (page == page_)
        return page_is_clean_;
    leave_page();
    const LockPath path = keys_.table().page_path(page);
    const Mode mode = policy_.locks_pages ? policy_.row_mode : page_intent_for(policy_.row_mode);
    page_pin_ = take({path, mode, Lifetime::Pinned, reference_}).pin;
    page_ = page;
    page_is_clean_ = may_skip_locks_ && !is_held_against(path.resource, Mode::S);
    return page_is_clean_;
}

RowLocker::Locked RowLocker::pin_all(const LockRequest* requests, PinId* const* pins, int count, Pins& fresh) {
    for (int i = 0; i < count; ++i) {
        if (policy_.skips_locked) {
            const Attempt attempt = try_lock(requests[i]);
            *pins[i] = attempt.acquired.pin;
            locks_taken_ += attempt.granted() ? 1 : 0;
            if (attempt.granted())
                continue;
            *pins[i] = kNoPin;
            if (is_row(last_obstacle().resource.type)) {
                drop(fresh);
                return Locked::Skipped;
            }
        }
        const Acquired acquired = take(requests[i]);
        *pins[i] = acquired.pin;
        is_covered_ = is_covered_ || (acquired.is_covered && requests[i].owner == Owner::Transaction);
    }
    if (count != 0)
        fresh.resource = requests[0].path.resource;
    fresh.was_held_at_look = provisional_.was_held_at_look && provisional_.resource == fresh.resource;
    drop(provisional_);
    provisional_ = fresh;
    has_provisional_ = true;
    return waited_ ? Locked::AfterWait : Locked::AtOnce;
}

// The index key first, then the row. Every name is worked out before the first wait, which empties the slot.
RowLocker::Locked RowLocker::lock_version(const Version& version, const EntryVisit* entry, bool is_row) {
    const TableInfo& table = keys_.table();
    const BlockNumber page = ItemPointerGetBlockNumber(&version.tid);
    const bool through_other_index = entry != nullptr && !entry->index.is_primary;
    const bool guards_gap = entry != nullptr && entry->guards_gap;
    const bool locks = policy_.row_mode != Mode::Null && !is_covered_;

    std::array<LockRequest, 3> requests;
    std::array<PinId*, 3> pins{};
    Pins fresh;
    int count = 0;
    const auto add = [&](const LockPath& path, Mode mode, PinId& pin, Owner owner = Owner::Transaction) {
        requests[count] = {path, mode, Lifetime::Pinned, reference_, owner};
        pins[count++] = &pin;
    };

    if (locks && (through_other_index || guards_gap)) {
        entry_name_ = keys_.entry_name(entry->index, entry->key.values.data(), entry->key.nulls.data(), slot_);
        add(table.key_path(entry->index, entry_name_.identity, page),
            guards_gap ? policy_.range_mode : policy_.row_mode, fresh.key);
    }
    // Our own update of a heap row is guarded by the lock on the version that it replaced.
    const bool is_guarded = table.primary == nullptr && version.is_own() && version.from_update;
    if (locks && is_row && policy_.locks_pages)
        add(table.page_path(page), policy_.row_mode, fresh.row);
    else if (locks && is_row && !is_guarded && (through_other_index || !guards_gap))
        add(keys_.row_path(slot_), policy_.row_mode, fresh.row);
    if (is_row && policy_.follows_cursor)
        add(keys_.row_path(slot_), Mode::U, fresh.cursor, Owner::Cursor);

    if (locks && is_row && policy_.hold < Hold::Transaction) {
        const bool is_clean = enter_page(page);
        if (is_clean && version.is_settled() && !waited_)
            count = 0;
    }
    return pin_all(requests.data(), pins.data(), count, fresh);
}

void RowLocker::lock_end_key(const IndexDefinition& index) {
    const LockRequest request{keys_.table().key_path(index, kEndKey), policy_.range_mode, Lifetime::Pinned, reference_};
    Pins fresh;
    PinId* const pin = &fresh.key;
    waited_ = false;
    entry_name_ = {};
    pin_all(&request, &pin, 1, fresh);
}

// False if the row has been deleted.
bool RowLocker::reach_latest(Version& version, bool& moved) {
    const bool is_dirty = policy_.visibility == Visibility::Dirty;
    while (version.removed == Actor::Committed || (is_dirty && version.removed == Actor::Pending)) {
        Version earlier = version;
        moved = true;
        if (reader_.follow(version) && version.created != Actor::Nobody)
            continue;
        // Unless the change that we were following has been rolled back.
        if (earlier.removed == Actor::Committed || !ItemPointerIsValid(&earlier.successor) ||
            !reader_.reread(earlier) || earlier.removed == Actor::Committed)
            return false;
        version = earlier;
    }
    return true;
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

// A rollback and a VACUUM can take an uncommitted row's TOAST values at any time, so they are fetched at once.
void RowLocker::detoast_dirty_row() {
    HeapTuple tuple = ExecFetchSlotHeapTuple(slot_, false, nullptr);
    if (!HeapTupleHasExternal(tuple))
        return;
    MemoryContext context = CurrentMemoryContext;
    PG_TRY();
    {
        HeapTuple whole = toast_flatten_tuple(tuple, slot_->tts_tupleDescriptor);
        const ItemPointerData tid = tuple->t_self;
        ExecForceStoreHeapTuple(whole, slot_, true);
        slot_->tts_tid = tid;
    }
    PG_CATCH();
    {
        if (geterrcode() != ERRCODE_DATA_CORRUPTED)
            PG_RE_THROW();
        MemoryContextSwitchTo(context);
        FlushErrorState();
        ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
                errmsg("could not continue a dirty read of \"%s\" because its data moved",
                       RelationGetRelationName(reader_.table())),
                errdetail("An uncommitted row was rolled back while it was being read (SQL Server error 601)."));
    }
    PG_END_TRY();
}

// Waits for a transaction that stands in the way although our locks were granted, and returns whether one did. The
// locks go first, since it may be about to need them.
bool RowLocker::wait_for_others(Version version, const EntryVisit* entry, bool is_row) {
    const bool is_changing = version.removed == Actor::Pending;
    if (!is_row) {
        // A heap's duplicate is named after its place, so the update will leave our lock behind.
        if (!is_changing || keys_.table().primary != nullptr ||
            !may_have_duplicates(entry->index, entry->key.nulls.data()))
            return false;
        reader_.store(slot_);
        const LockRequest row{keys_.row_path(slot_), Mode::S, Lifetime::Pinned, reference_};
        drop(provisional_);
        unpin(reference_, take(row).pin);
        return true;
    }
    // A writer holds a lock that conflicts with ours, except for a moment when it dies.
    const TransactionId other = is_changing          ? version.remover
                                : policy_.tuple_lock ? reader_.find_tuple_locker(*policy_.tuple_lock)
                                                     : InvalidTransactionId;
    if (!TransactionIdIsValid(other))
        return false;
    drop(provisional_);
    let_go_of_buffers();
    XactLockTableWait(other, reader_.table(), &version.tid, XLTW_Lock);
    return true;
}

Resolution RowLocker::resolve(Version version, const EntryVisit* entry) {
    waited_ = found_conflict_ = false;
    keys_.reset();
    if (policy_.visibility == Visibility::Versioned) {
        if (!version.in_snapshot || (version.removed == Actor::Committed && is_replaced_by_own(version)))
            return Resolution::Absent;
        reader_.store(slot_);
        return Resolution::Row;
    }

    const bool wants_row = entry == nullptr || entry->wants_row;
    const bool wants_key = entry != nullptr && (entry->guards_gap || !wants_row);
    bool has_waited = false;
    const auto leave = [&](Resolution resolution) {
        waited_ = has_waited;
        return resolution;
    };

    for (bool moved = !version.in_snapshot;;) {
        if (policy_.finds_conflicts && wants_row && version.in_snapshot && version.removed == Actor::Committed) {
            if (is_replaced_by_own(version))
                return leave(Resolution::Absent);
            found_conflict_ = true;
            reader_.store(slot_);
            return leave(Resolution::Row);
        }
        if (!reach_latest(version, moved))
            return leave(Resolution::Vanished);
        const bool is_row = wants_row && version.created != Actor::OwnLater && version.removed != Actor::OwnEarlier;
        if (version.created == Actor::Nobody || (!is_row && !wants_key))
            return leave(Resolution::Absent);
        reader_.store(slot_);
        if (moved && entry != nullptr && !belongs_to(*entry))
            return leave(Resolution::Vanished);
        found_conflict_ = policy_.finds_conflicts && !version.in_snapshot;
        const Resolution success = is_row ? Resolution::Row : Resolution::KeyOnly;
        if (policy_.visibility == Visibility::Dirty) {
            if (version.created == Actor::Pending)
                detoast_dirty_row();
            return success;
        }

        waited_ = false;
        const Locked locked = is_unlocked_ ? Locked::AtOnce : lock_version(version, entry, is_row);
        has_waited = has_waited || waited_;
        if (locked == Locked::Skipped)
            return leave(Resolution::Absent);
        // Whoever changed it before our lock has left a mark.
        if (locked == Locked::AtOnce && version.is_settled() && reader_.is_untouched())
            return leave(success);

        if (!reader_.reread(version) || version.created == Actor::Nobody)
            return leave(Resolution::Vanished);
        // We got its lock, so its inserter has not been admitted yet. It will find our locks.
        if (version.created == Actor::Pending)
            return leave(Resolution::Absent);
        if (wait_for_others(version, entry, is_row)) {
            has_waited = true;
            if (!reader_.reread(version))
                return leave(Resolution::Vanished);
        } else if (version.removed != Actor::Committed) {
            reader_.store(slot_);
            return leave(success);
        }
    }
}

bool RowLocker::resolve_untouched_key(const ItemPointerData& tid, std::uint64_t identity, bool guards_gap) {
    const BlockNumber page = ItemPointerGetBlockNumberNoCheck(&tid);
    const bool is_brief = policy_.hold < Hold::Transaction;
    const bool needs_lock = !is_unlocked_ && !is_covered_ && !(page == page_ && page_is_clean_);
    if (policy_.follows_cursor || policy_.locks_pages || has_provisional_ ||
        (needs_lock && is_brief && page != page_) || !reader_.read_untouched_in_snapshot(tid))
        return false;
    waited_ = found_conflict_ = false;
    reader_.store(slot_);
    if (!needs_lock)
        return true;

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
    is_covered_ = attempt.acquired.is_covered;
    provisional_.row = attempt.acquired.pin;
    has_provisional_ = provisional_.row != kNoPin;
    return true;
}

void RowLocker::hold_provisional() {
    has_provisional_ = false;
    if (provisional_.cursor != kNoPin || policy_.hold == Hold::UntilNextRow) {
        drop(lingering_);
        lingering_.cursor = std::exchange(provisional_.cursor, kNoPin);
        lingers_ = true;
    }
    switch (policy_.hold) {
    case Hold::WhileReading:
        drop(provisional_);
        break;
    case Hold::UntilNextRow:
        lingering_.key = provisional_.key;
        lingering_.row = provisional_.row;
        break;
    case Hold::Statement:
        break;
    case Hold::Transaction:
    case Hold::ByHand:
        const Lifetime lifetime = policy_.hold == Hold::ByHand ? Lifetime::Counted : Lifetime::Kept;
        prolong(reference_, provisional_.row, lifetime);
        prolong(reference_, provisional_.key, lifetime);
        break;
    }
    provisional_ = {};
}

// Where gaps are guarded, a row that does not qualify must not come to.
void RowLocker::drop_provisional() {
    if (policy_.range_mode == Mode::Null) {
        has_provisional_ = false;
        drop(provisional_);
        return;
    }
    unpin(reference_, std::exchange(provisional_.cursor, kNoPin));
    accept();
}

void RowLocker::finish() {
    let_go_of_buffers();
    drop(provisional_);
    drop_lingering();
    leave_page();
}

} // namespace mssql_locks
