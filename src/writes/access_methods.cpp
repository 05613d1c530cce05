#include "mssql_locks/writes/access_methods.hpp"

#include "mssql_locks/scans/access.hpp"
#include "mssql_locks/scans/snapshots.hpp"
#include "mssql_locks/writes/partner_rows.hpp"
#include "mssql_locks/writes/write_scope.hpp"

namespace mssql_locks {

namespace {

const TableAmRoutine& heap() {
    return *GetHeapamTableAmRoutine();
}

// Null unless the active scope has begun to work on the table.
Target* find_target(Relation table) {
    WriteScope* scope = WriteScope::active();
    return scope != nullptr ? scope->find(table) : nullptr;
}

// A row may be routed to a partition that another scope has wrapped, and whose guard therefore has not fired.
Target& target_of(Relation table) {
    WriteScope* scope = WriteScope::active();
    if (unlikely(scope == nullptr))
        ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("cannot write to \"%s\" without its locks", RelationGetRelationName(table)),
                errdetail("A function has passed the executor by while another statement was writing to the table."));
    return scope->hold(table);
}

TableWriter& writer_of(Target& target) {
    return target.scope->writer_of(target);
}

bool handles_conflicts() {
    const WriteScope* scope = WriteScope::active();
    return scope != nullptr && scope->statement().handles_conflicts();
}

// It stays in the index's cache entry, and does nothing more than btinsert() for a table that is not being written.
bool insert_entry(Relation index, Datum* values, bool* nulls, ItemPointer row_id, Relation table,
                  IndexUniqueCheck check, bool is_unchanged, IndexInfo* info) {
    const auto insert = [&](IndexUniqueCheck how) {
        return btinsert(index, values, nulls, row_id, table, how, is_unchanged, info);
    };
    Target* target = find_target(table);
    if (target == nullptr || target->writer == nullptr)
        return insert(check);
    // The recheck of a deferred constraint inserts nothing.
    if (check == UNIQUE_CHECK_EXISTING || !target->writer->before_entry(index, values, nulls, row_id)) {
        target->entry = Target::Entry::BeingAdded;
        const bool is_unique = insert(check);
        target->entry = Target::Entry::None;
        return is_unique;
    }

    // A page lock can stand for a clustered key, and an index that is being built is not known to every writer.
    const bool owns_key = !target->writer->is_clustered(index) && index->rd_index->indisvalid;
    target->entry = owns_key ? Target::Entry::BeingAddedUnderLock : Target::Entry::BeingAdded;
    // Readers wait for an admission to end, so a check that may wait for a transaction comes after it.
    const bool is_unique = insert(check == UNIQUE_CHECK_YES ? UNIQUE_CHECK_PARTIAL : check);
    GapTester::end_admission();
    if (check == UNIQUE_CHECK_YES && !is_unique)
        insert(UNIQUE_CHECK_EXISTING);
    target->entry = Target::Entry::None;
    target->writer->after_entry(index, values, nulls, row_id);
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

// Returns the writer, if the row needs locks.
TableWriter* begin_row(Target& target, TableWriter::Row row = TableWriter::Row::Existing) {
    TableWriter& writer = writer_of(target);
    return writer.begin_row(row) ? &writer : nullptr;
}

// The same, for a row that will get index entries.
TableWriter* begin_new_version(Target& target, TableWriter::Row row) {
    if (!std::exchange(target.has_wrapped_indexes, true))
        wrap_indexes(target.table);
    return begin_row(target, row);
}

TableWriter* begin_new_row(Relation table) {
    Target& target = target_of(table);
    note_new_references(target);
    return begin_new_version(target, TableWriter::Row::New);
}

// What must be known of a version that is about to be replaced, or deleted if there is no new row.
void inspect_old_version(Target& target, ItemPointer row_id, TupleTableSlot* new_row) {
    const bool may_skip_checks = new_row != nullptr && has_foreign_keys(target);
    if (!may_skip_checks && !IsolationUsesXactSnapshot())
        return;
    TupleTableSlot* old_row = writer_of(target).fetch(row_id);
    note_change_of(ExecFetchSlotHeapTuple(old_row, false, nullptr)->t_data);
    if (may_skip_checks)
        choose_reference_checks(target, old_row, new_row);
    ExecClearTuple(old_row);
}

void insert_row(Relation table, TupleTableSlot* row, CommandId command, int options, BulkInsertStateData* bulk) {
    TableWriter* writer = begin_new_row(table);
    heap().tuple_insert(table, row, command, options, bulk);
    if (writer != nullptr)
        writer->after_insert(row);
}

void insert_speculatively(Relation table, TupleTableSlot* row, CommandId command, int options,
                          BulkInsertStateData* bulk, uint32 token) {
    TableWriter* writer = begin_new_row(table);
    heap().tuple_insert_speculative(table, row, command, options, bulk, token);
    if (writer != nullptr)
        writer->after_insert(row);
}

void insert_rows(Relation table, TupleTableSlot** rows, int count, CommandId command, int options,
                 BulkInsertStateData* bulk) {
    TableWriter* writer = begin_new_row(table);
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
    Target& target = target_of(table);
    TableWriter* writer = begin_row(target);
    if (writer != nullptr)
        writer->before_delete(row_id);
    inspect_old_version(target, row_id, nullptr);
    check_partners_hold(table, row_id, LockTupleExclusive);
    const TM_Result result = heap().tuple_delete(table, row_id, command, snapshot, crosscheck_to_apply(crosscheck),
                                                 waits, failure, moves_to_partition);
    if (writer != nullptr)
        writer->end_change();
    return checked(table, result);
}

TM_Result update_row(Relation table, ItemPointer row_id, TupleTableSlot* new_row, CommandId command, Snapshot snapshot,
                     Snapshot crosscheck, bool waits, TM_FailureData* failure, LockTupleMode* mode,
                     compat::UpdateIndexes* updates_indexes) {
    Target& target = target_of(table);
    TableWriter* writer = begin_new_version(target, TableWriter::Row::Existing);
    if (writer != nullptr)
        writer->before_update(row_id, new_row);
    inspect_old_version(target, row_id, new_row);
    check_partners_hold_for_update(table, row_id, new_row);
    const TM_Result result =
        heap().tuple_update(table, row_id, new_row, command, snapshot, crosscheck_to_apply(crosscheck), waits, failure,
                            mode, updates_indexes);
    if (writer != nullptr && result == TM_Ok)
        writer->after_update(new_row);
    else if (writer != nullptr)
        writer->after_failed_update();
    if (writer != nullptr)
        writer->end_change();
    return checked(table, result);
}

// A row is locked ahead of the write for a BEFORE trigger, or to be tested again. Our lock must come first, and no
// search has taken it at SNAPSHOT, or need have kept it under optimized locking.
// Returns a version that needs no lock of PostgreSQL's for its second test. That would outlast a test that fails.
std::optional<ItemPointerData> claim_before_tuple_lock(Relation table, ItemPointer row_id, bool finds_last_version) {
    const bool is_snapshot = transaction_level() == Level::Snapshot;
    if (!is_snapshot && !(finds_last_version && WriteScope::active()->is_optimized()))
        return std::nullopt;
    TableWriter* writer = begin_row(target_of(table));
    if (writer == nullptr)
        return std::nullopt;
    if (is_snapshot) {
        writer->claim(row_id);
        return std::nullopt;
    }
    const std::optional<ItemPointerData> latest = writer->claim_latest(*row_id);
    return writer->has_tried(*row_id) ? latest : std::nullopt;
}

TM_Result lock_row(Relation table, ItemPointer row_id, Snapshot snapshot, TupleTableSlot* row, CommandId command,
                   LockTupleMode mode, LockWaitPolicy wait_policy, uint8 flags, TM_FailureData* failure) {
    std::optional<ItemPointerData> latest;
    if (mode >= LockTupleNoKeyExclusive && WriteScope::active() != nullptr)
        latest = claim_before_tuple_lock(table, row_id, (flags & TUPLE_LOCK_FLAG_FIND_LAST_VERSION) != 0);
    if (latest && heap().tuple_fetch_row_version(table, &*latest, SnapshotAny, row)) {
        *row_id = failure->ctid = *latest;
        failure->traversed = true;
        return TM_Ok;
    }
    if (wait_policy == LockWaitBlock)
        check_partners_hold(table, row_id, mode);
    const TM_Result result =
        heap().tuple_lock(table, row_id, snapshot, row, command, mode, wait_policy, flags, failure);
    if (result == TM_Ok && (failure->traversed || handles_conflicts()))
        check_own_snapshot_sees(table, row);
    return checked(table, result);
}

// ON CONFLICT looks for its row with a dirty snapshot. So does a B-tree's own check, under a buffer lock.
bool fetch_through_index(IndexFetchTableData* scan, ItemPointer entry, Snapshot snapshot, TupleTableSlot* row,
                         bool* has_more, bool* is_dead) {
    if (snapshot->snapshot_type != SNAPSHOT_DIRTY)
        return heap().index_fetch_tuple(scan, entry, snapshot, row, has_more, is_dead);
    const auto fetch = [&] {
        const bool is_found = heap().index_fetch_tuple(scan, entry, snapshot, row, has_more, is_dead);
        if (is_found)
            check_partners_hold(scan->rel, *snapshot);
        return is_found;
    };
    const Target* target = find_target(scan->rel);
    const Target::Entry adding = target != nullptr ? target->entry : Target::Entry::None;
    if (adding != Target::Entry::None || !handles_conflicts() || *has_more) {
        const bool is_found = fetch();
        // Whoever is changing the duplicate's row leaves its key as it is, so the outcome need not be waited for.
        if (adding == Target::Entry::BeingAddedUnderLock)
            snapshot->xmin = snapshot->xmax = InvalidTransactionId;
        return is_found;
    }

    // Until the version that we find is the one that we have locked.
    const ItemPointerData root = *entry;
    for (ItemPointerData claimed{};; *entry = root, *has_more = false) {
        if (!fetch())
            return false;
        if (ItemPointerIsValid(&claimed) && ItemPointerEquals(&claimed, entry))
            return true;
        claimed = *entry;
        if (TableWriter* writer = begin_row(target_of(scan->rel)))
            writer->claim(row);
    }
}

// ON CONFLICT holds its row against the transaction's snapshot, which only SNAPSHOT needs. At SERIALIZABLE that would
// also bring PostgreSQL's own checks into play.
bool ignores(Snapshot snapshot) {
    return IsMVCCSnapshot(snapshot) && handles_conflicts() && IsolationUsesXactSnapshot() &&
           transaction_level() != Level::Snapshot;
}

bool is_visible(Relation table, TupleTableSlot* row, Snapshot snapshot) {
    return ignores(snapshot) || heap().tuple_satisfies_snapshot(table, row, snapshot);
}

bool fetch_version(Relation table, ItemPointer row_id, Snapshot snapshot, TupleTableSlot* row) {
    return heap().tuple_fetch_row_version(table, row_id, ignores(snapshot) ? SnapshotAny : snapshot, row);
}

// Whoever begins a scan may go on to call heap_getnext().
TableScanDesc begin_scan(Relation table, Snapshot snapshot, int key_count, ScanKeyData* keys,
                         ParallelTableScanDesc shared, uint32 flags) {
    if (WriteScope::active() == nullptr)
        lay_bare(table);
    return heap().scan_begin(table, snapshot, key_count, keys, shared, flags);
}

// BRIN's summarizing does, wherever it is called from.
template <class... Arguments>
double scan_for_index(Arguments... arguments) {
    double rows = 0;
    WriteScope::run_outside([&] { rows = heap().index_build_range_scan(arguments...); });
    return rows;
}

TableAmRoutine make_routines() {
    TableAmRoutine routines = heap();
    routines.tuple_insert = insert_row;
    routines.tuple_insert_speculative = insert_speculatively;
    routines.multi_insert = insert_rows;
    routines.tuple_delete = delete_row;
    routines.tuple_update = update_row;
    routines.tuple_lock = lock_row;
    routines.index_fetch_tuple = fetch_through_index;
    routines.tuple_satisfies_snapshot = is_visible;
    routines.tuple_fetch_row_version = fetch_version;
    routines.scan_begin = begin_scan;
    routines.index_build_range_scan = scan_for_index;
    return routines;
}

} // namespace

const TableAmRoutine& wrapped_heap_routines() {
    static const TableAmRoutine routines = make_routines();
    return routines;
}

} // namespace mssql_locks
