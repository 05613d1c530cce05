#include "mssql_locks/writes/table_writer.hpp"

#include "mssql_locks/keys/unlocked_changes.hpp"
#include "mssql_locks/scans/granularity.hpp"
#include "mssql_locks/writes/row_comparison.hpp"

namespace mssql_locks {

namespace {

BlockNumber page_of(const TupleTableSlot* row) {
    return ItemPointerGetBlockNumberNoCheck(&row->tts_tid);
}

// A covered read shows these, and 1.0 does not look like 1.00.
bool has_same_key_bytes(const IndexDefinition* index, TupleTableSlot* a, TupleTableSlot* b) {
    return index == nullptr ||
           std::all_of(index->columns, index->columns + index->key_count, [&](const KeyColumn& column) {
               return column.attribute == 0 || has_same_bytes(a, b, column.attribute);
           });
}

// For readers that pass by the entries which fail a condition on a later column.
void announce_change(const IndexDefinition* index) {
    if (index != nullptr && index->key_count > 1)
        announce_gap_interest(changed_entries_topic(index->topic));
}

// For a writer that may come to wait outside our lock table, between locking a row and changing it.
void announce_delay(const TableInfo& table) {
    announce_gap_interest(unchanged_rows_topic(table.page_path(0).resource));
}

bool has_tuple_locker(Relation table, TupleTableSlot* row) {
    if ((ExecFetchSlotHeapTuple(row, false, nullptr)->t_data->t_infomask & HEAP_XMAX_INVALID) != 0)
        return false;
    VersionReader reader(table, GetActiveSnapshot());
    Version version;
    const bool is_locked =
        reader.read(row->tts_tid, version) && TransactionIdIsValid(reader.find_tuple_locker(LockTupleExclusive));
    reader.release();
    return is_locked;
}

bool is_own_update(TupleTableSlot* row) {
    HeapTupleHeader version = ExecFetchSlotHeapTuple(row, false, nullptr)->t_data;
    return (version->t_infomask & HEAP_UPDATED) != 0 &&
           TransactionIdIsCurrentTransactionId(HeapTupleHeaderGetXmin(version));
}

} // namespace

TableWriter::TableWriter(Relation table, const WritePolicy& policy)
    : table_(table), info_(table_info(table)), policy_(policy), keys_(info_),
      gaps_(table, keys_, policy.reference, policy.timeout),
      slot_(MakeSingleTupleTableSlot(info_.descriptor, &TTSOpsBufferHeapTuple)),
      entries_(allocate_array<EntryUpdate>(info_.index_count)),
      change_pins_(allocate_array<PinId>(2 * (static_cast<std::size_t>(info_.index_count) + 1))),
      runs_user_code_(
          std::any_of(info_.begin(), info_.end(), [](const IndexDefinition& it) { return it.has_user_expressions; })),
      locks_pages_(policy.hints.has(Hint::PagLock) || !info_.allows_for_rows().rows), is_covered_(policy.is_bulk_load) {
    policy_.is_optimized = policy.is_optimized && !locks_pages_;
    if (info_.primary != nullptr)
        check_granularity_hints(policy.hints, *info_.primary);
}

// The intent lock comes before the row, so that no row is added under a reader's table lock. It comes no sooner, or a
// scan of the same statement that needs the whole table would have to convert it.
bool TableWriter::begin_row(Row row) {
    if (is_covered_)
        return false;
    keys_.reset();
    ItemPointerSetInvalid(&updated_);
    change_pin_count_ = 0;
    if (!std::exchange(has_table_lock_, true)) {
        const bool needs_whole = std::any_of(info_.begin(), info_.end(), [row](const IndexDefinition& index) {
            return index.allows.is_table_only() && (index.is_primary || row == Row::New);
        });
        lock_table(needs_whole ? Mode::X : Mode::IX);
        announce_change(info_.primary);
        if (policy_.is_optimized)
            lock_own_transaction();
    }
    is_covered_ = is_covered(info_.page_path(0), Mode::X);
    return !is_covered_;
}

TupleTableSlot* TableWriter::fetch(ItemPointer row_id) {
    if (!table_tuple_fetch_row_version(table_, row_id, SnapshotAny, slot_))
        elog(ERROR, "could not fetch the row of \"%s\" that is to be locked", RelationGetRelationName(table_));
    return slot_;
}

LockRequest TableWriter::request_for(const LockPath& path, Mode mode, Lifetime lifetime) const {
    LockRequest request{path, mode, lifetime, policy_.reference};
    request.is_for_change = true;
    return request;
}

PinId TableWriter::lock(const LockPath& path, Mode mode, Lifetime lifetime) const {
    return take_lock(request_for(path, mode, lifetime), policy_.timeout).acquired.pin;
}

void TableWriter::hold_for_change(PinId pin) {
    if (policy_.is_optimized)
        change_pins_[change_pin_count_++] = pin;
    else
        prolong(policy_.reference, pin, Lifetime::Kept);
}

void TableWriter::lock_for_change(const LockPath& path) {
    if (policy_.is_optimized)
        hold_for_change(lock(path, Mode::X, Lifetime::Pinned));
    else
        lock(path, Mode::X);
}

// The row bears our transaction's id now, unless the change has failed.
void TableWriter::end_change() {
    while (change_pin_count_ > 0)
        unpin(policy_.reference, change_pins_[--change_pin_count_]);
    unpin(policy_.reference, std::exchange(claim_pin_, kNoPin));
}

// Also waits for whoever has changed the row and given its lock back. That one may come back to it, so we hold nothing
// meanwhile.
PinId TableWriter::pin_row(const LockRequest& request, ItemPointerData row_id) const {
    for (;;) {
        const PinId pin = take_lock(request, policy_.timeout).acquired.pin;
        const std::optional<ResourceId> transaction =
            may_others_lock_transactions() ? transaction_guarding_row(table_, row_id) : std::nullopt;
        if (!transaction)
            return pin;
        unpin(policy_.reference, pin);
        wait_for_transaction(*transaction, {request.path.resource, true}, policy_.reference, policy_.timeout);
    }
}

void TableWriter::stay_on(PageStay& stay, BlockNumber page) const {
    if (!policy_.is_optimized || stay.page == page)
        return;
    unpin(policy_.reference, std::exchange(stay, {}).pin);
    stay = {page, lock(info_.page_path(page), Mode::IX, Lifetime::Pinned)};
}

void TableWriter::lock_table(Mode mode) const {
    lock(info_.has_partition_lock() ? info_.partition_path() : info_.table_path(), mode);
}

// What stands for an entry of a nonclustered index that allows no row locks. Its key is locked all the same, since
// that is where gaps are guarded.
void TableWriter::lock_above_entry(const IndexDefinition& index, BlockNumber page) const {
    if (likely(index.allows.rows && index.allows.pages) || index.is_primary)
        return;
    check_granularity_hints(policy_.hints, index);
    if (index.allows.is_table_only())
        lock_table(Mode::X);
    else if (!index.allows.rows)
        lock(info_.page_path(index, page), Mode::X);
}

LockPath TableWriter::path_of(TupleTableSlot* row) {
    return locks_pages_ ? info_.page_path(page_of(row)) : keys_.row_path(row);
}

// Our own update of a row that is named by its place is guarded by the lock on the version that it replaced.
void TableWriter::lock_old_row(TupleTableSlot* row) {
    replaced_ = row->tts_tid;
    if (info_.names_rows_by_place() && !locks_pages_ && is_own_update(row))
        return;
    stay_on(old_page_, page_of(row));
    hold_for_change(pin_row(request_for(path_of(row), Mode::X, Lifetime::Pinned), row->tts_tid));
    if (runs_user_code_ || has_tuple_locker(table_, row))
        announce_delay(info_);
}

// Of the row's entry in a nonclustered index, if it has one.
std::optional<std::uint64_t> TableWriter::identity_in(const IndexDefinition& index, TupleTableSlot* row) {
    KeyValues key;
    if (index.is_primary || !index.is_maintained() || !keys_.extract(index, row, key))
        return std::nullopt;
    return keys_.entry_name(index, key.values.data(), key.nulls.data(), row).identity;
}

// Even under PAGLOCK: a reader's lock on a gap does not follow its row from page to page.
void TableWriter::lock_entry(const IndexDefinition& index, TupleTableSlot* row) {
    if (const std::optional<std::uint64_t> identity = identity_in(index, row)) {
        announce_change(&index);
        lock_above_entry(index, page_of(row));
        lock_for_change(info_.key_path(index, *identity, page_of(row)));
    }
}

// A range lock would stay behind with the old name. Whoever takes one after this pin has gone sees the update, and
// waits for the row.
PinId TableWriter::await_gap_readers(const IndexDefinition& index, TupleTableSlot* row) {
    const std::optional<std::uint64_t> identity = identity_in(index, row);
    return identity ? lock(info_.key_path(index, *identity), Mode::RangeIN, Lifetime::Pinned) : kNoPin;
}

void TableWriter::admit_gap_readers() {
    for (int i = 0; i < info_.index_count; ++i)
        unpin(policy_.reference, entries_[i].pin);
}

// A row is locked with its entry in the clustered index. Until then, a reader that meets it passes it by.
void TableWriter::after_insert(TupleTableSlot* row) {
    stay_on(new_page_, page_of(row));
    if (info_.primary == nullptr || locks_pages_)
        lock_for_change(path_of(row));
    end_change();
}

void TableWriter::before_delete(ItemPointer row_id) {
    TupleTableSlot* row = fetch(row_id);
    lock_old_row(row);
    for (const IndexDefinition& index : info_)
        lock_entry(index, row);
    ExecClearTuple(row);
}

TableWriter::Change TableWriter::change_to(const IndexDefinition& index, TupleTableSlot* old_row,
                                           TupleTableSlot* new_row, bool is_renamed) {
    const bool is_untouched = has_same_bytes(old_row, new_row, index.attributes, FirstLowInvalidHeapAttributeNumber);
    const bool keeps_row_name = !is_renamed && has_same_key_bytes(info_.primary, old_row, new_row);
    if ((is_untouched && keeps_row_name && !info_.names_rows_by_place()) || !index.is_maintained())
        return Change::None;
    KeyValues old_key;
    KeyValues new_key;
    const bool was_in = keys_.extract(index, old_row, old_key);
    if (!is_untouched &&
        (was_in != keys_.extract(index, new_row, new_key) || (was_in && !are_equal(index, old_key, new_key))))
        return Change::Moved;
    if (!was_in)
        return Change::None;
    if (!keeps_row_name || !has_same_bytes(old_row, new_row, index.included_attributes, 0) ||
        !has_same_key_bytes(&index, old_row, new_row))
        return Change::Renamed;
    return info_.names_rows_by_place() && may_have_duplicates(index, old_key.nulls.data()) ? Change::Relocated
                                                                                           : Change::None;
}

// The entry in the clustered index is the row's lock, which has waited for the readers of its gap already.
TableWriter::Change TableWriter::change_to_row(TupleTableSlot* old_row, TupleTableSlot* new_row) {
    const auto moves_in = [&](const IndexDefinition* index) {
        return index != nullptr && change_to(*index, old_row, new_row, false) == Change::Moved;
    };
    if (moves_in(info_.primary))
        return Change::Moved;
    return moves_in(info_.uniquifier) && keys_.may_share_clustered_key(old_row) ? Change::Renamed : Change::None;
}

void TableWriter::before_update(ItemPointer row_id, TupleTableSlot* new_row) {
    TupleTableSlot* old_row = fetch(row_id);
    lock_old_row(old_row);
    const Change row_change = change_to_row(old_row, new_row);
    for (const IndexDefinition& index : info_) {
        auto& [change, pin] = entries_[&index - info_.begin()];
        change = index.is_primary ? row_change : change_to(index, old_row, new_row, row_change != Change::None);
        pin = change == Change::Relocated ? await_gap_readers(index, old_row) : kNoPin;
        if (change == Change::Renamed || change == Change::Moved)
            lock_entry(index, old_row);
    }
    ExecClearTuple(old_row);
}

// A new version that is named by its place needs no lock, since every reader comes to it by way of the old one.
void TableWriter::after_update(TupleTableSlot* new_row) {
    updated_ = new_row->tts_tid;
    admit_gap_readers();
    if (page_of(new_row) != ItemPointerGetBlockNumber(&replaced_)) {
        if (policy_.is_optimized)
            stay_on(new_page_, page_of(new_row));
        else
            lock(info_.page_path(page_of(new_row)), locks_pages_ ? Mode::X : Mode::IX);
    }
    for (const IndexDefinition& index : info_) {
        const EntryUpdate& entry = entries_[&index - info_.begin()];
        if (entry.change != Change::Renamed || info_.names_rows_by_place())
            continue;
        if (index.is_primary)
            lock_for_change(path_of(new_row));
        else
            lock_entry(index, new_row);
    }
}

EntryName TableWriter::name_entry(const IndexDefinition& index, const Datum* values, const bool* nulls,
                                  ItemPointer row_id) {
    keys_.reset();
    const EntryName name =
        keys_.entry_name(index, values, nulls, may_have_duplicates(index, nulls) ? fetch(row_id) : nullptr);
    ExecClearTuple(slot_);
    return name;
}

bool TableWriter::before_entry(Relation index, const Datum* values, const bool* nulls, ItemPointer row_id) {
    const IndexDefinition* definition = is_covered_ ? nullptr : info_.find_index(RelationGetRelid(index));
    if (definition == nullptr || (ItemPointerIsValid(&updated_) && ItemPointerEquals(row_id, &updated_) &&
                                  entries_[definition - info_.begin()].change != Change::Moved))
        return false;
    announce_change(definition);
    lock_above_entry(*definition, ItemPointerGetBlockNumber(row_id));
    const EntryName name = name_entry(*definition, values, nulls, row_id);
    gaps_.admit({index, *definition, values, nulls, name, ItemPointerGetBlockNumber(row_id),
                 !(definition->is_primary && locks_pages_) && !policy_.is_optimized, Lifetime::Kept});
    return true;
}

// REINDEX CONCURRENTLY hands the clustered index's role to its copy without waiting for us. Those who have heard of
// that read the copy, and guard its gaps under the clustered index's names.
void TableWriter::after_entry(Relation index, const Datum* values, const bool* nulls, ItemPointer row_id) {
    gaps_.done();
    if (unlikely(info_.find_index(RelationGetRelid(index))->may_become_clustered) && info_.primary != nullptr)
        gaps_.await_readers({index, *info_.primary, values, nulls, name_entry(*info_.primary, values, nulls, row_id),
                             kNoPage, false, Lifetime::Pinned});
}

bool TableWriter::is_clustered(Relation index) const {
    return info_.primary != nullptr && info_.primary->oid == RelationGetRelid(index);
}

void TableWriter::claim(TupleTableSlot* row) {
    const ReadPolicy search = access_for({policy_.hints, true}).rows;
    const LockPath path = path_of(row);
    const ItemPointerData row_id = row->tts_tid;
    ExecClearTuple(row);
    unpin(policy_.reference, std::exchange(claim_pin_, kNoPin));
    const Mode mode = policy_.hints.has(Hint::XLock) ? Mode::X : Mode::U;
    const PinId pin = pin_row({path, mode, Lifetime::Pinned, policy_.reference}, row_id);
    if (search.hold == Hold::Transaction)
        prolong(policy_.reference, pin, Lifetime::Kept);
    else if (policy_.is_optimized)
        claim_pin_ = pin;
}

void TableWriter::claim(ItemPointer row_id) {
    claim(fetch(row_id));
}

// Until the version that we have locked is still the last that is committed, or the row has gone.
std::optional<ItemPointerData> TableWriter::claim_latest(ItemPointerData row_id) {
    std::optional<ItemPointerData> successor;
    VersionReader reader(table_, GetActiveSnapshot());
    Version version;
    for (bool exists = reader.read(row_id, version); exists;) {
        while (exists && version.removed == Actor::Committed)
            exists = reader.follow(version);
        if (!exists)
            break;
        reader.store(slot_);
        reader.release();
        claim(slot_);
        exists = reader.reread(version);
        if (exists && version.created == Actor::Committed && version.removed == Actor::Nobody &&
            !ItemPointerEquals(&version.tid, &row_id))
            successor = version.tid;
        exists = exists && version.removed == Actor::Committed;
    }
    reader.release();
    return successor;
}

} // namespace mssql_locks
