#include "mssql_locks/keys/index_walk.hpp"

#include "mssql_locks/backend/insertions.hpp"

namespace mssql_locks {

IndexWalk::IndexWalk(Relation index, const IndexDefinition& definition, KeyRanges& ranges, RowLocker& rows,
                     bool wants_rows)
    : index_(index), definition_(definition), ranges_(ranges), rows_(rows), home_(CurrentMemoryContext), cursor_(index),
      resume_(index), wants_rows_(wants_rows), group_(static_cast<SavedKey*>(palloc(sizeof(SavedKey)))),
      finished_group_(static_cast<SavedKey*>(palloc(sizeof(SavedKey)))) {
    constexpr Size kLargestEntry = BLCKSZ / 3;
    group_->entry = static_cast<IndexTuple>(palloc(kLargestEntry));
    finished_group_->entry = static_cast<IndexTuple>(palloc(kLargestEntry));
}

void IndexWalk::start(bool backward) {
    backward_ = backward;
    phase_ = Phase::BetweenRanges;
    is_in_stride_ = false;
    ranges_.start(backward);
}

bool IndexWalk::begin_range() {
    if (!ranges_.next())
        return false;
    pgstat_count_index_scan(index_);
    is_single_ = wants_rows_ && ranges_.is_single();
    phase_ = backward_ && guards_gaps() && !is_single_ ? Phase::Above : Phase::Inside;
    has_finished_group_ = false;
    vanished_before_ = 0;
    look_again();
    return true;
}

// Goes to where the last finished group ended.
void IndexWalk::seek() {
    const bool backward = runs_backward();
    const bool starts_above = backward || (backward_ && phase_ == Phase::Above && !is_single_);
    const Position* start = starts_above ? &ranges_.high() : &ranges_.low();
    if (has_finished_group_) {
        resume_.set(finished_group_->key, !backward);
        start = &resume_;
    }
    cursor_.seek(*start, backward ? &ranges_.low() : &ranges_.high(), backward);
    in_group_ = false;
}

void IndexWalk::look_again() {
    if (guards_gaps()) {
        announce_gap_interest(definition_.topic);
        stamp_ = await_insertions(definition_.topic);
        rows_.note_look();
    }
    // Going up, what is new may lie inside the range.
    if (phase_ == Phase::Above && (!backward_ || is_single_))
        phase_ = Phase::Inside;
    seek();
}

// Tells inserters that our lock may be on any of the value's duplicates.
void IndexWalk::announce_value() {
    const EntryName& name = rows_.entry_name();
    if (!name.may_have_duplicates)
        return;
    announce_gap_interest(below_value_topic(definition_.topic, name.value_hash));
    if (phase_ == Phase::Inside)
        announce_gap_interest(among_value_topic(definition_.topic, name.value_hash));
}

// To be asked after the first lock of a group. A lock that was held before the last look has been checked by it.
bool IndexWalk::must_look_again() {
    if (!guards_gaps() || (is_single_ && phase_ == Phase::Inside))
        return rows_.waited() && !is_single_;
    return !rows_.was_held_at_look() && has_insertion_begun(definition_.topic, stamp_);
}

void IndexWalk::end_phase() {
    const bool goes_down = backward_ && !is_single_;
    if (phase_ == Phase::Inside) {
        phase_ = guards_gaps() && !goes_down ? Phase::Above : Phase::BetweenRanges;
    } else if (goes_down) {
        phase_ = Phase::Inside;
        has_finished_group_ = false;
        seek();
    } else {
        phase_ = Phase::BetweenRanges;
    }
}

void IndexWalk::lock_end_key() {
    rows_.lock_end_key(definition_);
    if (must_look_again()) {
        look_again();
        return;
    }
    rows_.accept();
    ++keys_locked_;
    end_phase();
}

void IndexWalk::copy_group_key() {
    memcpy(group_->entry, cursor_.entry(), IndexTupleSize(cursor_.entry()));
    read_entry_values(index_, group_->entry, group_->key);
}

void IndexWalk::begin_group() {
    copy_group_key();
    is_exclusive_ = definition_.is_immediate && !may_have_duplicates(definition_, group_->key.nulls.data());
    in_group_ = at_group_entry_ = true;
    must_advance_ = has_lock_ = is_closed_ = is_stale_ = false;
    vanished_ = 0;
    visited_.clear();
    newcomers_.clear();
    next_newcomer_ = 0;
    if (accounted_ != nullptr)
        hash_destroy(std::exchange(accounted_, nullptr));
}

bool IndexWalk::is_at_group_entry() {
    if (!cursor_.has_entry())
        return false;
    KeyValues key;
    read_entry_values(index_, cursor_.entry(), key);
    return are_equal(definition_, key, group_->key);
}

void IndexWalk::end_group() {
    in_group_ = false;
    if (has_lock_ && phase_ == Phase::Above) {
        end_phase();
        return;
    }
    if (has_lock_ && is_single_) {
        phase_ = Phase::BetweenRanges;
        return;
    }
    // A key that was deleted and inserted again has an entry that our copy of the page lacks.
    if (is_exclusive_ && !has_lock_ && !guards_gaps() && vanished_ > vanished_before_) {
        vanished_before_ = vanished_;
        look_again();
        return;
    }
    vanished_before_ = 0;
    while (at_group_entry_) {
        cursor_.skip_entry();
        at_group_entry_ = is_at_group_entry();
    }
    // Where gaps are guarded, only a lock finishes a group: without one, a key may yet appear there or before it.
    if (has_lock_ || !guards_gaps()) {
        std::swap(group_, finished_group_);
        has_finished_group_ = true;
        if (is_stale_)
            seek();
    }
}

// Adds a version and its descendants to those accounted for. False if one of them was already.
bool IndexWalk::account_for(Version version) {
    bool is_new = true;
    do {
        bool found = false;
        hash_search(accounted_, &version.tid, HASH_ENTER, &found);
        is_new = is_new && !found;
    } while (is_new && rows_.reader().follow(version));
    return is_new;
}

// A version and the link to it from its predecessor appear together. So the chains, followed now, lead to every
// newcomer that is only a later version of a row that we have had.
bool IndexWalk::next_newcomer(Version& version) {
    VersionReader& reader = rows_.reader();
    if (accounted_ == nullptr && !newcomers_.empty() && visited_.size() + newcomers_.size() > 1) {
        HASHCTL control{};
        control.keysize = control.entrysize = sizeof(ItemPointerData);
        control.hcxt = home_;
        accounted_ = hash_create("mssql_locks versions", static_cast<long>(visited_.size() + newcomers_.size()),
                                 &control, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
        for (const ItemPointerData& tid : visited_) {
            if (reader.read(tid, version))
                account_for(version);
        }
    }
    while (next_newcomer_ < newcomers_.size()) {
        CHECK_FOR_INTERRUPTS();
        if (reader.read(newcomers_[next_newcomer_++], version) && !version.in_snapshot &&
            (accounted_ == nullptr || (account_for(version) && reader.reread(version))))
            return true;
    }
    return false;
}

bool IndexWalk::next_candidate(Version& version) {
    while (!is_closed_) {
        // Put off until now, so that a lookup that has found its row reads no further.
        if (std::exchange(must_advance_, false) && cursor_.advance(tid_was_dead_))
            at_group_entry_ = is_at_group_entry();
        if (!at_group_entry_)
            return next_newcomer(version);
        must_advance_ = true;
        pgstat_count_index_tuples(index_, 1);
        if (!rows_.reader().read_entry(cursor_.tid(), version, tid_was_dead_))
            continue;
        if (is_exclusive_ || phase_ == Phase::Above || version.is_own() ||
            rows_.policy().visibility == Visibility::Versioned)
            return true;
        MemoryContext outer = MemoryContextSwitchTo(home_);
        (version.in_snapshot ? visited_ : newcomers_).push_back(version.tid);
        MemoryContextSwitchTo(outer);
        if (version.in_snapshot)
            return true;
    }
    return false;
}

// Returns whether it has found a row.
bool IndexWalk::visit(const Version& version) {
    const bool is_inside = phase_ == Phase::Inside;
    const EntryVisit entry{definition_, group_->key, guards_gaps() && !(is_inside && is_single_),
                           wants_rows_ && is_inside};
    const Resolution resolution = rows_.resolve(version, &entry);
    is_stale_ = is_stale_ || rows_.waited() || resolution == Resolution::Vanished;
    vanished_ += resolution == Resolution::Vanished ? 1 : 0;
    const bool is_locked = resolution == Resolution::Row || resolution == Resolution::KeyOnly;
    if (entry.guards_gap && !has_lock_)
        announce_value();
    if (!has_lock_ && (is_locked ? must_look_again() : rows_.waited())) {
        look_again();
        return false;
    }
    if (!is_locked)
        return false;

    has_lock_ = true;
    ++keys_locked_;
    // A snapshot can show a deleted row beside our own insert of its key.
    const bool is_outdated = rows_.found_conflict() || (rows_.policy().visibility == Visibility::Versioned &&
                                                        version.removed == Actor::Committed);
    is_closed_ = !is_inside || (is_exclusive_ && !is_outdated && (resolution == Resolution::Row || !wants_rows_));
    if (resolution == Resolution::Row) {
        pgstat_count_heap_fetch(index_);
        is_in_stride_ = definition_.is_primary && is_closed_ && at_group_entry_ && !is_stale_ && !is_single_;
        foreseen_.fill(kEndKey);
        return true;
    }
    rows_.accept();
    return false;
}

// Most of a lock's cost is in waiting for memory, above all memory that another processor has written. So that is asked
// for a few rows early, where the key is quick to hash.
void IndexWalk::look_ahead() {
    IndexTuple entry = cursor_.entry_ahead(kRowsAhead);
    if (entry == nullptr || IndexTupleHasVarwidths(entry))
        return;
    KeyValues key;
    read_entry_values(index_, entry, key);
    const std::uint64_t identity =
        rows_.keys().entry_name(definition_, key.values.data(), key.nulls.data(), nullptr).identity;
    foreseen_[(strides_ + kRowsAhead) % foreseen_.size()] = identity;
    expect_request({definition_.hobt, identity, MyDatabaseId, ResourceType::Key});
}

// The short way from one row of the primary key to the next. A version that is in the snapshot and untouched is the
// only live one of its key, so it is a whole group, and not the last one again. The state stays that of a closed group.
bool IndexWalk::stride() {
    const ItemPointerData* tid = cursor_.peek();
    const std::uint64_t locks_before = rows_.locks_taken();
    const std::uint64_t identity = std::exchange(foreseen_[++strides_ % foreseen_.size()], kEndKey);
    if (tid != nullptr && rows_.resolve_untouched_key(*tid, identity, guards_gaps()) &&
        !(guards_gaps() && has_insertion_begun(definition_.topic, stamp_))) {
        cursor_.step_to_peeked();
        if (rows_.locks_taken() != locks_before)
            look_ahead();
        pgstat_count_index_tuples(index_, 1);
        pgstat_count_heap_fetch(index_);
        return true;
    }
    is_in_stride_ = false;
    copy_group_key();
    return false;
}

bool IndexWalk::next_by_groups() {
    for (;;) {
        CHECK_FOR_INTERRUPTS();
        if (phase_ == Phase::BetweenRanges && !begin_range())
            return false;
        if (!in_group_) {
            if (phase_ == Phase::Inside && (!cursor_.has_entry() || cursor_.is_past_limit())) {
                end_phase();
                continue;
            }
            if (!cursor_.has_entry()) {
                lock_end_key();
                continue;
            }
            begin_group();
        }
        Version version;
        if (!next_candidate(version))
            end_group();
        else if (visit(version))
            return true;
    }
}

} // namespace mssql_locks
