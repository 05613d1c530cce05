#include "mssql_locks/writes/table_writer.hpp"

#include "mssql_locks/scans/access.hpp"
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
      entries_(allocate_array<EntryUpdate>(info_.index_count)), is_covered_(policy.is_bulk_load) {}

// The intent lock comes before the row, so that no row is added under a reader's table lock. It comes no sooner, or a
// scan of the same statement that needs the whole table would have to convert it.
bool TableWriter::begin_row() {
    if (is_covered_)
        return false;
    keys_.reset();
    ItemPointerSetInvalid(&updated_);
    if (!std::exchange(has_table_lock_, true))
        lock(info_.has_partition_lock() ? info_.partition_path() : info_.table_path(), Mode::IX);
    is_covered_ = is_covered(info_.page_path(0), Mode::X);
    return !is_covered_;
}

TupleTableSlot* TableWriter::fetch(ItemPointer row_id) {
    if (!table_tuple_fetch_row_version(table_, row_id, SnapshotAny, slot_))
        elog(ERROR, "could not fetch the row of \"%s\" that is to be locked", RelationGetRelationName(table_));
    return slot_;
}

void TableWriter::lock(const LockPath& path, Mode mode) const {
    take_lock({path, mode, Lifetime::Kept, policy_.reference}, policy_.timeout);
}

void TableWriter::lock_row(TupleTableSlot* row) {
    lock(policy_.locks_pages() ? info_.page_path(page_of(row)) : keys_.row_path(row), Mode::X);
}

// Our own update of a heap row is guarded by the lock on the version that it replaced.
void TableWriter::lock_old_row(TupleTableSlot* row) {
    if (info_.primary != nullptr || policy_.locks_pages() || !is_own_update(row))
        lock_row(row);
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
    if (const std::optional<std::uint64_t> identity = identity_in(index, row))
        lock(info_.key_path(index, *identity, page_of(row)), Mode::X);
}

// A range lock would stay behind with the old name. Whoever takes one after this pin has gone sees the update, and
// waits for the row.
PinId TableWriter::await_gap_readers(const IndexDefinition& index, TupleTableSlot* row) {
    const std::optional<std::uint64_t> identity = identity_in(index, row);
    if (!identity)
        return kNoPin;
    const LockRequest request{info_.key_path(index, *identity), Mode::RangeIN, Lifetime::Pinned, policy_.reference};
    return take_lock(request, policy_.timeout).acquired.pin;
}

// A row that has a primary key is locked with its entry there. Until then, a reader that meets it passes it by.
void TableWriter::after_insert(TupleTableSlot* row) {
    if (info_.primary == nullptr || policy_.locks_pages())
        lock_row(row);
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
    if ((is_untouched && !is_renamed && has_same_key_bytes(info_.primary, old_row, new_row)) || !index.is_maintained())
        return Change::None;
    KeyValues old_key;
    KeyValues new_key;
    const bool was_in = keys_.extract(index, old_row, old_key);
    if (!is_untouched &&
        (was_in != keys_.extract(index, new_row, new_key) || (was_in && !are_equal(index, old_key, new_key))))
        return Change::Moved;
    if (!was_in)
        return Change::None;
    if ((is_renamed && info_.primary != nullptr) || !has_same_bytes(old_row, new_row, index.included_attributes, 0) ||
        !has_same_key_bytes(&index, old_row, new_row) || !has_same_key_bytes(info_.primary, old_row, new_row))
        return Change::Renamed;
    return is_renamed && may_have_duplicates(index, old_key.nulls.data()) ? Change::Relocated : Change::None;
}

void TableWriter::before_update(ItemPointer row_id, TupleTableSlot* new_row) {
    TupleTableSlot* old_row = fetch(row_id);
    replaced_ = *row_id;
    lock_old_row(old_row);
    const bool is_renamed =
        info_.primary == nullptr || change_to(*info_.primary, old_row, new_row, false) == Change::Moved;
    for (const IndexDefinition& index : info_) {
        auto& [change, pin] = entries_[&index - info_.begin()];
        if (index.is_primary)
            change = is_renamed ? Change::Moved : Change::None;
        else
            change = change_to(index, old_row, new_row, is_renamed);
        pin = change == Change::Relocated ? await_gap_readers(index, old_row) : kNoPin;
        if (change == Change::Renamed || change == Change::Moved)
            lock_entry(index, old_row);
    }
    ExecClearTuple(old_row);
}

// A heap's new version needs no RID lock, since every reader comes to it by way of the old one.
void TableWriter::after_update(TupleTableSlot* new_row) {
    updated_ = new_row->tts_tid;
    if (page_of(new_row) != ItemPointerGetBlockNumber(&replaced_))
        lock(info_.page_path(page_of(new_row)), policy_.locks_pages() ? Mode::X : Mode::IX);
    for (const IndexDefinition& index : info_) {
        const EntryUpdate& entry = entries_[&index - info_.begin()];
        unpin(policy_.reference, entry.pin);
        if (entry.change == Change::Renamed && info_.primary != nullptr)
            lock_entry(index, new_row);
    }
}

bool TableWriter::before_entry(Relation index, const Datum* values, const bool* nulls, ItemPointer row_id) {
    const IndexDefinition* definition = is_covered_ ? nullptr : info_.find_index(RelationGetRelid(index));
    if (definition == nullptr || (ItemPointerIsValid(&updated_) && ItemPointerEquals(row_id, &updated_) &&
                                  entries_[definition - info_.begin()].change != Change::Moved))
        return false;
    keys_.reset();
    const EntryName name =
        keys_.entry_name(*definition, values, nulls, may_have_duplicates(*definition, nulls) ? fetch(row_id) : nullptr);
    ExecClearTuple(slot_);
    gaps_.admit({index, *definition, values, nulls, name, ItemPointerGetBlockNumber(row_id),
                 !(definition->is_primary && policy_.locks_pages()), Lifetime::Kept});
    return true;
}

void TableWriter::claim(TupleTableSlot* row) {
    const ReadPolicy search = access_for({policy_.hints, true}).rows;
    const LockPath path = policy_.locks_pages() ? info_.page_path(page_of(row)) : keys_.row_path(row);
    const Lifetime lifetime = search.hold == Hold::Transaction ? Lifetime::Kept : Lifetime::Pinned;
    ExecClearTuple(row);
    take_lock({path, policy_.hints.has(Hint::XLock) ? Mode::X : Mode::U, lifetime, policy_.reference}, policy_.timeout);
}

void TableWriter::claim(ItemPointer row_id) {
    claim(fetch(row_id));
}

} // namespace mssql_locks
