#include "mssql_locks/scans/row_replay.hpp"

#include "mssql_locks/keys/dirty_reads.hpp"

extern "C" {
#include "catalog/pg_operator.h"
}

namespace mssql_locks {

namespace {

Datum number_of(ItemPointerData tid) {
    return Int64GetDatum(
        static_cast<int64>(make_rid(ItemPointerGetBlockNumber(&tid), ItemPointerGetOffsetNumber(&tid))));
}

ItemPointerData tid_of(Datum number) {
    ItemPointerData tid;
    ItemPointerSet(&tid, static_cast<BlockNumber>(DatumGetInt64(number) >> 16),
                   static_cast<OffsetNumber>(DatumGetInt64(number)));
    return tid;
}

TupleDesc describe_record() {
    TupleDesc record = CreateTemplateTupleDesc(2);
    TupleDescInitBuiltinEntry(record, 1, "place", INT8OID, -1, 0);
    TupleDescInitBuiltinEntry(record, 2, "creator", INT4OID, -1, 0);
    return record;
}

} // namespace

void restore_row(RowLocker& rows, ItemPointerData tid, TransactionId creator) {
    VersionReader& reader = rows.reader();
    Version version;
    const bool is_dirty = rows.policy().visibility == Visibility::Dirty;
    if (!reader.read(tid, version) || (is_dirty && version.created == Actor::Nobody) ||
        (TransactionIdIsValid(creator) && version.creator != creator))
        raise_data_moved(reader.table());
    reader.store(rows.slot());
    if (version.created == Actor::Pending)
        detoast_dirty_row(reader.table(), rows.slot());
}

ScrollHistory::ScrollHistory(RowLocker& rows)
    : rows_(rows), store_(tuplestore_begin_heap(true, false, work_mem)),
      record_(MakeSingleTupleTableSlot(describe_record(), &TTSOpsMinimalTuple)) {}

bool ScrollHistory::step(bool forward) {
    // A store that is at its end gives its last row first, and the cursor may be on that one.
    if (!forward && tuplestore_ateof(store_) && place_ == Place::OnRow)
        tuplestore_advance(store_, false);
    if (!forward)
        place_ = Place::OnRow;
    if (!tuplestore_gettupleslot(store_, forward, false, record_))
        return false;
    slot_getallattrs(record_);
    restore_row(rows_, tid_of(record_->tts_values[0]), DatumGetUInt32(record_->tts_values[1]));
    return true;
}

void ScrollHistory::record() {
    TupleTableSlot* row = rows_.slot();
    std::array<Datum, 2> values = {number_of(row->tts_tid), UInt32GetDatum(HeapTupleHeaderGetRawXmin(
                                                                ExecFetchSlotHeapTuple(row, false, nullptr)->t_data))};
    std::array<bool, 2> nulls{};
    tuplestore_putvalues(store_, record_->tts_tupleDescriptor, values.data(), nulls.data());
}

void ScrollHistory::rewind() {
    tuplestore_rescan(store_);
    place_ = Place::OnRow;
}

void ScrollHistory::clear() {
    tuplestore_clear(store_);
    place_ = Place::OnRow;
}

void StorageOrder::add(ItemPointerData tid) {
    if (sort_ == nullptr && !ItemPointerIsValid(&only_)) {
        only_ = tid;
        return;
    }
    if (sort_ == nullptr) {
        sort_ = tuplesort_begin_datum(INT8OID, Int8LessOperator, InvalidOid, false, work_mem, nullptr, TUPLESORT_NONE);
        tuplesort_putdatum(sort_, number_of(std::exchange(only_, {})), false);
    }
    tuplesort_putdatum(sort_, number_of(tid), false);
}

void StorageOrder::sort() {
    if (sort_ != nullptr)
        tuplesort_performsort(sort_);
}

bool StorageOrder::next() {
    ItemPointerData tid = std::exchange(only_, {});
    if (Datum number = 0; sort_ != nullptr && compat::next_sorted_datum(sort_, number))
        tid = tid_of(number);
    if (ItemPointerIsValid(&tid))
        restore_row(rows_, tid);
    return ItemPointerIsValid(&tid);
}

void StorageOrder::clear() {
    if (sort_ != nullptr)
        tuplesort_end(std::exchange(sort_, nullptr));
    only_ = {};
}

} // namespace mssql_locks
