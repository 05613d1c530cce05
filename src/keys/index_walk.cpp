#include "mssql_locks/keys/index_walk.hpp"

#include "mssql_locks/backend/insertions.hpp"

namespace mssql_locks {

IndexWalk::IndexWalk(Relation index, const IndexDefinition& definition, KeyRanges& ranges, RowLocker& rows,
                     bool wants_rows)
    : index_(index), definition_(definition), ranges_(ranges), rows_(rows), wants_rows_(wants_rows), cursor_(index),
      resume_(index), newcomers_(rows.reader()), key_(static_cast<SavedKey*>(palloc(sizeof(SavedKey)))),
      spare_key_(static_cast<SavedKey*>(palloc(sizeof(SavedKey)))) {
    key_->room = spare_key_->room = 0;
}

void IndexWalk::read_from_entries(const EntryColumns& columns) {
    entry_columns_ = &columns;
    cursor_.leave_pins_in(rows_.reader().index_pin());
}

void IndexWalk::start(bool backward) {
    direction_ = backward ? Course::Down : Course::Up;
    phase_ = Phase::BetweenRanges;
    pace_ = Pace::ByGroups;
    ranges_.start(backward);
}

// --- Ranges

bool IndexWalk::begin_range() {
    if (!ranges_.next())
        return false;
    pgstat_count_index_scan(index_);
    course_ = wants_rows_ && ranges_.is_single() ? Course::Single : direction_;
    phase_ = course_ == Course::Down && needs_to_guard() ? Phase::Above : Phase::Inside;
    may_need_next_key_ = course_ != Course::Single;
    resumes_after_ = nullptr;
    vanished_at_last_look_ = 0;
    rows_expected_ = 0;
    look_again();
    return true;
}

void IndexWalk::seek_from(const Position& start) {
    cursor_.seek(start, runs_backward() ? &ranges_.low() : &ranges_.high(), runs_backward(),
                 guards_gaps() && may_need_next_key_ ? LeafCursor::Reach::Beyond : LeafCursor::Reach::ToLimit);
}

// Goes to where the last finished group ended.
void IndexWalk::seek() {
    if (resumes_after_ != nullptr)
        resume_.set(resumes_after_->key, !runs_backward());
    seek_from(resumes_after_ != nullptr ? resume_ : course_ == Course::Down ? ranges_.high() : ranges_.low());
    group_.step = Step::BetweenGroups;
}

void IndexWalk::look_again() {
    guards_gaps_ = needs_to_guard();
    if (guards_gaps()) {
        announce_gap_interest(definition_.topic);
        stamp_ = await_insertions(definition_.topic);
        rows_.pins().note_look();
    }
    // Going up, what is new may lie inside the range.
    if (course_ != Course::Down || !guards_gaps())
        phase_ = Phase::Inside;
    seek();
}

void IndexWalk::end_phase() {
    if (guards_gaps() && !std::exchange(may_need_next_key_, true)) {
        look_again();
    } else if (phase_ == Phase::Inside) {
        phase_ = guards_gaps() && course_ != Course::Down ? Phase::Above : Phase::BetweenRanges;
    } else if (course_ == Course::Down) {
        phase_ = Phase::Inside;
        resumes_after_ = nullptr;
        seek();
    } else {
        phase_ = Phase::BetweenRanges;
    }
}

// --- Gaps

// Tells inserters that our lock may be on any of the value's duplicates.
void IndexWalk::announce_value() {
    const EntryName& name = rows_.entry_name();
    if (!name.may_have_duplicates)
        return;
    announce_gap_interest(below_value_topic(definition_.topic, name.value_hash));
    if (phase_ == Phase::Inside)
        announce_gap_interest(among_value_topic(definition_.topic, name.value_hash));
}

// Whether the first lock of a group secures it. One that was held before the last look has been checked by that look.
bool IndexWalk::is_lock_in_time(bool has_waited) {
    if (!guards_this_gap())
        return !has_waited || course_ == Course::Single;
    return rows_.pins().were_held_at_look() || !has_insertion_begun(definition_.topic, stamp_);
}

void IndexWalk::lock_end_key() {
    rows_.lock_end_key(definition_);
    if (!is_lock_in_time(false)) {
        look_again();
        return;
    }
    rows_.pins().accept();
    ++keys_locked_;
    end_phase();
}

// --- Groups

// A snapshot can show a deleted row beside our own insert of its key, and a row that has left beside one that has come.
bool IndexWalk::has_one_row_at_most() const {
    const ReadPolicy& policy = rows_.policy();
    return definition_.is_immediate && policy.visibility != Visibility::Versioned && !policy.finds_conflicts &&
           !policy.follows_moved_rows && !may_have_duplicates(definition_, key_->key.nulls.data());
}

void IndexWalk::copy_group_key() {
    const Size size = IndexTupleSize(cursor_.entry());
    if (size > key_->room) {
        key_->room = pg_nextpower2_size_t(size);
        key_->entry = static_cast<IndexTuple>(MemoryContextAlloc(GetMemoryChunkContext(key_), key_->room));
    }
    memcpy(key_->entry, cursor_.entry(), size);
    read_entry_values(index_, key_->entry, key_->key);
}

// For a TID whose entry is ruled out.
bool IndexWalk::may_pass_by(const ItemPointerData& tid) {
    return !guards_gaps() && rows_.may_pass_by(definition_, tid);
}

// False if the cursor is still on the entry.
bool IndexWalk::pass_by_entry() {
    if (!ranges_.rules_out(cursor_.entry()))
        return false;
    while (may_pass_by(cursor_.tid())) {
        if (cursor_.advance(false))
            return true;
    }
    return false;
}

void IndexWalk::begin_group() {
    copy_group_key();
    group_ = {Step::AtEntry, Standing::Open, 0, rows_.waits(), ranges_.rules_out(cursor_.entry())};
    newcomers_.clear();
}

bool IndexWalk::is_at_group_entry() {
    if (!cursor_.has_entry())
        return false;
    KeyValues key;
    read_entry_values(index_, cursor_.entry(), key);
    return are_equal(definition_, key, key_->key);
}

void IndexWalk::end_group() {
    const bool is_secured = group_.standing == Standing::Secured;
    const Step last_step = std::exchange(group_.step, Step::BetweenGroups);
    if (is_secured && phase_ == Phase::Above) {
        end_phase();
        return;
    }
    if (is_secured && course_ == Course::Single) {
        phase_ = Phase::BetweenRanges;
        return;
    }
    // A key that was deleted and inserted again has an entry that our copy of the page lacks.
    if (!is_secured && !guards_gaps() && group_.vanished > vanished_at_last_look_ && has_one_row_at_most()) {
        vanished_at_last_look_ = group_.vanished;
        look_again();
        return;
    }
    vanished_at_last_look_ = 0;
    for (bool is_within = last_step == Step::Closed; is_within; is_within = is_at_group_entry())
        cursor_.skip_entry();
    // Where gaps are guarded, a key may yet appear in a group that is not secured, or before it.
    if (is_secured || !guards_gaps()) {
        std::swap(key_, spare_key_);
        resumes_after_ = spare_key_;
        if (is_cursor_stale())
            seek();
    }
}

// Goes through the group once more, and so leaves the cursor where it was.
void IndexWalk::take_census() {
    VersionReader& reader = rows_.reader();
    newcomers_.begin_census();
    resume_.set(key_->key, runs_backward());
    seek_from(resume_);
    for (bool is_within = is_at_group_entry(); is_within;) {
        const ItemPointerData tid = cursor_.tid();
        bool is_dead = false;
        if (Version version;
            !reader.is_all_visible(ItemPointerGetBlockNumber(&tid)) && reader.read_entry(tid, version, is_dead))
            newcomers_.count(version);
        is_within = !cursor_.advance(is_dead) || is_at_group_entry();
    }
}

bool IndexWalk::next_candidate(Version& version) {
    while (group_.step != Step::Closed) {
        if (group_.step == Step::Newcomers)
            return newcomers_.next(version);
        // Put off until now, so that a lookup that has found its row reads no further.
        if (group_.step != Step::AtEntry && cursor_.advance(group_.step == Step::PastDead) && !is_at_group_entry()) {
            if (newcomers_.needs_census())
                take_census();
            group_.step = Step::Newcomers;
            continue;
        }
        if (group_.is_ruled_out && may_pass_by(cursor_.tid())) {
            group_.step = Step::PastLive;
            continue;
        }
        pgstat_count_index_tuples(index_, 1);
        bool is_dead = false;
        const bool exists = rows_.reader().read_entry(cursor_.tid(), version, is_dead);
        group_.step = is_dead ? Step::PastDead : Step::PastLive;
        if (!exists)
            continue;
        // Our own versions end their chains, and a group that gives one row or none cannot give it twice.
        if (version.in_snapshot || version.is_own() || phase_ == Phase::Above || has_one_row_at_most())
            return true;
        if (rows_.policy().visibility != Visibility::Versioned)
            newcomers_.put_aside(version);
    }
    return false;
}

// Returns whether it has found a row.
bool IndexWalk::visit(const Version& version) {
    const bool is_inside = phase_ == Phase::Inside;
    const std::uint64_t waits_before = rows_.waits();
    // An entry of the clustered index is its row.
    const bool spares_row = group_.is_ruled_out && !definition_.is_primary;
    const EntryVisit entry{definition_, key_->key, guards_this_gap(), wants_rows_ && is_inside && !spares_row,
                           guards_gaps() || !spares_row};
    const Resolution resolution = rows_.resolve(version, &entry);
    const bool has_waited = rows_.waits() != waits_before;
    const bool is_locked = resolution == Resolution::Row || resolution == Resolution::KeyOnly;
    group_.vanished += resolution == Resolution::Vanished ? 1 : 0;

    if (group_.standing == Standing::Open) {
        if (entry.guards_gap)
            announce_value();
        if (is_locked ? !is_lock_in_time(has_waited) : has_waited) {
            look_again();
            return false;
        }
    }
    if (!is_locked) {
        if (version.in_snapshot)
            newcomers_.pass_over(version);
        return false;
    }

    group_.standing = Standing::Secured;
    ++keys_locked_;
    if (group_.step == Step::Newcomers)
        newcomers_.note_returned(version);
    else if (!is_inside || (has_one_row_at_most() && (resolution == Resolution::Row || !wants_rows_)))
        group_.step = Step::Closed;
    if (resolution == Resolution::KeyOnly) {
        if (entry.wants_lock)
            rows_.pins().accept();
        else
            rows_.pins().reject();
        return false;
    }
    pgstat_count_heap_fetch(index_);
    const bool is_within_group =
        group_.step == Step::Closed || (group_.step == Step::PastLive && !has_one_row_at_most());
    if (is_within_group && course_ != Course::Single && may_stride() && !is_cursor_stale() && newcomers_.is_empty()) {
        pace_ = Pace::Striding;
        foreseen_.fill(kEndKey);
    }
    return true;
}

bool IndexWalk::next_by_groups() {
    for (;;) {
        CHECK_FOR_INTERRUPTS();
        if (phase_ == Phase::BetweenRanges && !begin_range())
            return false;
        if (group_.step == Step::BetweenGroups) {
            if (guards_gaps() && !needs_to_guard())
                look_again();
            if (phase_ == Phase::Inside && (!cursor_.has_entry() || cursor_.is_past_limit())) {
                end_phase();
                continue;
            }
            if (!cursor_.has_entry()) {
                lock_end_key();
                continue;
            }
            if (pass_by_entry())
                continue;
            const std::uint64_t waits_before = rows_.waits();
            if (begin_stride())
                return true;
            if (rows_.waits() != waits_before) {
                look_again();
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

// --- The short way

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

// Likewise where only the rows' pages are looked up in the lock table.
void IndexWalk::expect_pages() {
    BlockNumber last = ItemPointerGetBlockNumberNoCheck(&cursor_.tid());
    int pages = 0;
    rows_expected_ = 0;
    cursor_.preview([&](const ItemPointerData& tid) {
        ++rows_expected_;
        if (const BlockNumber page = ItemPointerGetBlockNumberNoCheck(&tid); page != std::exchange(last, page)) {
            rows_.expect_page(page);
            ++pages;
        }
        return pages < kPagesAhead;
    });
}

// Only a clustered key that has one row is that row's lock. Any other index strides where no lock is needed.
bool IndexWalk::may_stride() const {
    return wants_rows_ &&
           (walks_row_key() ? definition_.is_immediate : rows_.need() != RowLocker::Need::Every && !guards_gaps());
}

// Takes a row that is in the snapshot and untouched. It has no other version that the walk could have met, so it can be
// returned whichever group it is in.
bool IndexWalk::take_in_stride(const ItemPointerData& tid, std::uint64_t identity) {
    const bool is_taken = walks_row_key() ? rows_.resolve_untouched_key(tid, identity, guards_gaps())
                                          : rows_.resolve_untouched_entry(definition_, tid);
    if (!is_taken || is_cursor_stale() || (guards_gaps() && has_insertion_begun(definition_.topic, stamp_)))
        return false;
    pgstat_count_heap_fetch(index_);
    return true;
}

// The first row of a group, where its lock need secure no gap.
bool IndexWalk::begin_stride() {
    if (guards_gaps() || !may_stride() || !rows_.pins().is_empty())
        return false;
    group_ = {Step::BetweenGroups, Standing::Secured, 0, rows_.waits()};
    const ItemPointerData& tid = cursor_.tid();
    const bool skips_row = entry_columns_ != nullptr && rows_.may_skip_row(tid);
    if (!skips_row && !take_in_stride(tid, kEndKey))
        return false;
    if (skips_row)
        entry_columns_->store(cursor_.entry(), tid, rows_.slot());
    pgstat_count_index_tuples(index_, 1);
    newcomers_.clear();
    foreseen_.fill(kEndKey);
    pace_ = Pace::Striding;
    return true;
}

// The next TID that is not ruled out, if those before it can be passed by.
const ItemPointerData* IndexWalk::peek_wanted() {
    for (const ItemPointerData* tid = cursor_.peek(); tid != nullptr; tid = cursor_.peek()) {
        if (cursor_.is_at_last_tid())
            group_.is_ruled_out = ranges_.rules_out(cursor_.entry_ahead(1));
        if (likely(!group_.is_ruled_out))
            return tid;
        const bool is_free = !guards_gaps() && rows_.may_pass_by_all(definition_);
        if (!is_free && !may_pass_by(*tid))
            break;
        cursor_.step_to_peeked();
        if (is_free)
            cursor_.step_to_last_tid();
        // Those were counted off in entries.
        foreseen_.fill(kEndKey);
    }
    return nullptr;
}

[[gnu::flatten]] bool IndexWalk::stride() {
    if (const ItemPointerData* tid = peek_wanted(); tid != nullptr) {
        if (rows_.need() == RowLocker::Need::Contended && !rows_.meets_only_changes() && --rows_expected_ <= 0)
            expect_pages();
        const std::uint64_t identity = std::exchange(foreseen_[++strides_ % foreseen_.size()], kEndKey);
        const std::uint64_t locks_before = rows_.locks_taken();
        const bool skips_row = entry_columns_ != nullptr && !guards_gaps() && rows_.may_skip_row(*tid);
        if (skips_row || take_in_stride(*tid, identity)) {
            cursor_.step_to_peeked();
            if (skips_row)
                entry_columns_->store(cursor_.entry(), *tid, rows_.slot());
            else if (rows_.locks_taken() != locks_before && rows_.need() == RowLocker::Need::Every)
                look_ahead();
            pgstat_count_index_tuples(index_, 1);
            return true;
        }
    }
    // Back to the cursor's group, which is secured and has no newcomers so far.
    pace_ = Pace::ByGroups;
    copy_group_key();
    group_.is_ruled_out = ranges_.rules_out(cursor_.entry());
    group_.step = has_one_row_at_most() && !group_.is_ruled_out ? Step::Closed : Step::PastLive;
    return false;
}

} // namespace mssql_locks
