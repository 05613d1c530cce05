#include "mssql_locks/writes/access_methods.hpp"

#include "mssql_locks/scans/isolation.hpp"

namespace mssql_locks {

namespace {

const TableAmRoutine& heap() {
    return *GetHeapamTableAmRoutine();
}

// It stays in the index's cache entry, and does nothing more than btinsert() while the table is not wrapped.
bool insert_entry(Relation index, Datum* values, bool* nulls, ItemPointer row_id, Relation table,
                  IndexUniqueCheck check, bool is_unchanged, IndexInfo* info) {
    WrappedHeap* wrapping = wrapping_of(table);
    if (wrapping == nullptr)
        return btinsert(index, values, nulls, row_id, table, check, is_unchanged, info);
    // The recheck of a deferred constraint inserts nothing.
    const bool is_new = check != UNIQUE_CHECK_EXISTING && wrapping->writer != nullptr &&
                        wrapping->writer->before_entry(index, values, nulls, row_id);
    wrapping->is_inserting_entry = true;
    // A page lock can stand for a primary key, and an index that is being built is not known to every writer.
    wrapping->owns_key = is_new && !index->rd_index->indisprimary && index->rd_index->indisvalid;
    const bool checks_afterwards = is_new && check == UNIQUE_CHECK_YES;
    const bool is_unique = btinsert(index, values, nulls, row_id, table,
                                    checks_afterwards ? UNIQUE_CHECK_PARTIAL : check, is_unchanged, info);
    if (is_new)
        GapTester::end_admission();
    if (checks_afterwards && !is_unique)
        btinsert(index, values, nulls, row_id, table, UNIQUE_CHECK_EXISTING, is_unchanged, info);
    wrapping->is_inserting_entry = false;
    if (is_new)
        wrapping->writer->after_entry();
    return is_unique;
}

// The executor has opened the indexes by now, and an open index keeps its routines through invalidations.
void wrap_indexes(Relation table) {
    for (const IndexDefinition& definition : table_info(table)) {
        Relation index = RelationIdGetRelation(definition.oid);
        if (index == nullptr)
            continue;
        index->rd_indam->aminsert = insert_entry;
        RelationClose(index);
    }
}

TableWriter& writer_of(Relation table) {
    WrappedHeap& wrapping = *wrapping_of(table);
    if (unlikely(wrapping.writer == nullptr)) {
        const WriteStatement& statement = wrapping.statement;
        const int timeout = statement.hints.has(Hint::NoWait) ? kNoWait : kSessionTimeout;
        MemoryContext outer = MemoryContextSwitchTo(wrapping.scope);
        wrapping.writer = make_in_context<TableWriter>(
            table, WritePolicy{statement.reference, timeout, statement.hints, statement.is_bulk_load});
        MemoryContextSwitchTo(outer);
    }
    return *wrapping.writer;
}

// Returns the writer, if the row needs locks.
TableWriter* begin_row(Relation table) {
    TableWriter& writer = writer_of(table);
    return writer.begin_row() ? &writer : nullptr;
}

// The same, for a row that will get index entries.
TableWriter* begin_new_version(Relation table) {
    WrappedHeap& wrapping = *wrapping_of(table);
    if (!std::exchange(wrapping.has_wrapped_indexes, true))
        wrap_indexes(table);
    return begin_row(table);
}

void insert_row(Relation table, TupleTableSlot* row, CommandId command, int options, BulkInsertStateData* bulk) {
    TableWriter* writer = begin_new_version(table);
    heap().tuple_insert(table, row, command, options, bulk);
    if (writer != nullptr)
        writer->after_insert(row);
}

void insert_speculatively(Relation table, TupleTableSlot* row, CommandId command, int options,
                          BulkInsertStateData* bulk, uint32 token) {
    TableWriter* writer = begin_new_version(table);
    heap().tuple_insert_speculative(table, row, command, options, bulk, token);
    if (writer != nullptr)
        writer->after_insert(row);
}

void insert_rows(Relation table, TupleTableSlot** rows, int count, CommandId command, int options,
                 BulkInsertStateData* bulk) {
    TableWriter* writer = begin_new_version(table);
    heap().multi_insert(table, rows, count, command, options, bulk);
    for (int i = 0; i < count && writer != nullptr; ++i)
        writer->after_insert(rows[i]);
}

// A foreign key's cascade must fail if it meets a row that its transaction cannot see. Only SNAPSHOT has such rows.
Snapshot crosscheck_to_apply(Snapshot crosscheck) {
    return crosscheck != InvalidSnapshot && transaction_level() == Level::Snapshot ? crosscheck : InvalidSnapshot;
}

TM_Result checked(Relation table, TM_Result result) {
    if ((result == TM_Updated || result == TM_Deleted) && transaction_level() == Level::Snapshot)
        raise_update_conflict(table);
    return result;
}

TM_Result delete_row(Relation table, ItemPointer row_id, CommandId command, Snapshot snapshot, Snapshot crosscheck,
                     bool waits, TM_FailureData* failure, bool moves_to_partition) {
    if (TableWriter* writer = begin_row(table))
        writer->before_delete(row_id);
    writer_of(table).note_change(row_id);
    return checked(table, heap().tuple_delete(table, row_id, command, snapshot, crosscheck_to_apply(crosscheck), waits,
                                              failure, moves_to_partition));
}

TM_Result update_row(Relation table, ItemPointer row_id, TupleTableSlot* new_row, CommandId command, Snapshot snapshot,
                     Snapshot crosscheck, bool waits, TM_FailureData* failure, LockTupleMode* mode,
                     compat::UpdateIndexes* updates_indexes) {
    TableWriter* writer = begin_new_version(table);
    if (writer != nullptr)
        writer->before_update(row_id, new_row);
    writer_of(table).note_change(row_id);
    const TM_Result result =
        heap().tuple_update(table, row_id, new_row, command, snapshot, crosscheck_to_apply(crosscheck), waits, failure,
                            mode, updates_indexes);
    if (writer != nullptr && result == TM_Ok)
        writer->after_update(new_row);
    return checked(table, result);
}

// A BEFORE trigger's row is locked ahead of the write. At SNAPSHOT no search has locked it in our way yet.
TM_Result lock_row(Relation table, ItemPointer row_id, Snapshot snapshot, TupleTableSlot* row, CommandId command,
                   LockTupleMode mode, LockWaitPolicy wait_policy, uint8 flags, TM_FailureData* failure) {
    if (mode >= LockTupleNoKeyExclusive && transaction_level() == Level::Snapshot) {
        if (TableWriter* writer = begin_row(table))
            writer->claim(row_id);
    }
    return checked(table, heap().tuple_lock(table, row_id, snapshot, row, command, mode, wait_policy, flags, failure));
}

// ON CONFLICT looks for its row with a dirty snapshot. So does a B-tree's own check, under a buffer lock.
bool fetch_through_index(IndexFetchTableData* scan, ItemPointer entry, Snapshot snapshot, TupleTableSlot* row,
                         bool* has_more, bool* is_dead) {
    const WrappedHeap& wrapping = *wrapping_of(scan->rel);
    if (snapshot->snapshot_type != SNAPSHOT_DIRTY || !wrapping.statement.handles_conflicts ||
        wrapping.is_inserting_entry || *has_more) {
        const bool is_found = heap().index_fetch_tuple(scan, entry, snapshot, row, has_more, is_dead);
        // Whoever is changing the duplicate's row leaves its key as it is, so the outcome need not be waited for.
        if (wrapping.is_inserting_entry && wrapping.owns_key && snapshot->snapshot_type == SNAPSHOT_DIRTY)
            snapshot->xmin = snapshot->xmax = InvalidTransactionId;
        return is_found;
    }

    // Until the version that we find is the one that we have locked.
    const ItemPointerData root = *entry;
    for (ItemPointerData claimed{};; *entry = root, *has_more = false) {
        if (!heap().index_fetch_tuple(scan, entry, snapshot, row, has_more, is_dead))
            return false;
        if (ItemPointerIsValid(&claimed) && ItemPointerEquals(&claimed, entry))
            return true;
        claimed = *entry;
        if (TableWriter* writer = begin_row(scan->rel))
            writer->claim(row);
    }
}

// ON CONFLICT refuses a row that is newer than the transaction's snapshot. Only SNAPSHOT needs that.
bool is_visible(Relation table, TupleTableSlot* row, Snapshot snapshot) {
    if (heap().tuple_satisfies_snapshot(table, row, snapshot))
        return true;
    return wrapping_of(table)->statement.handles_conflicts && IsMVCCSnapshot(snapshot) &&
           transaction_level() != Level::Snapshot;
}

} // namespace

TableAmRoutine wrapped_heap_routines() {
    TableAmRoutine routines = heap();
    routines.tuple_insert = insert_row;
    routines.tuple_insert_speculative = insert_speculatively;
    routines.multi_insert = insert_rows;
    routines.tuple_delete = delete_row;
    routines.tuple_update = update_row;
    routines.tuple_lock = lock_row;
    routines.index_fetch_tuple = fetch_through_index;
    routines.tuple_satisfies_snapshot = is_visible;
    return routines;
}

WrappedHeap* wrapping_of(Relation table) {
    static_assert(offsetof(WrappedHeap, routines) == 0);
    if (table->rd_tableam->tuple_insert != insert_row)
        return nullptr;
    // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): the object is ours
    return reinterpret_cast<WrappedHeap*>(const_cast<TableAmRoutine*>(table->rd_tableam));
}

} // namespace mssql_locks
