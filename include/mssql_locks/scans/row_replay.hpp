// Returns rows again that a scan has found and locked. The snapshot keeps their versions where they are.
#pragma once

#include "mssql_locks/keys/row_locker.hpp"

namespace mssql_locks {

// Puts a version into the slot. Only that of a dirty read can have gone, which is an error.
void restore_row(RowLocker& rows, ItemPointerData tid, TransactionId creator = InvalidTransactionId);

// The rows that a scrollable cursor has passed. As on a plain table, it finds them the same when it comes back.
class ScrollHistory {
public:
    explicit ScrollHistory(RowLocker& rows);

    // Moves through what has been recorded, as a plan node would. False at either end.
    bool step(bool forward);

    // The scan has found one more, which is in the slot; or has found that there is none.
    void record();
    void note_end() { place_ = Place::PastLast; }

    void rewind();
    void clear();
    void close() { tuplestore_end(store_); }

private:
    enum class Place : std::uint8_t { OnRow, PastLast };

    RowLocker& rows_;
    Tuplestorestate* store_;
    TupleTableSlot* record_;
    Place place_ = Place::OnRow;
};

// Hands rows out in the order in which they are stored.
class StorageOrder {
public:
    explicit StorageOrder(RowLocker& rows) : rows_(rows) {}

    void add(ItemPointerData tid);
    void sort();
    bool next();
    void clear();

private:
    RowLocker& rows_;
    ItemPointerData only_{}; // the usual single row needs no sort
    Tuplesortstate* sort_ = nullptr;
};

} // namespace mssql_locks
