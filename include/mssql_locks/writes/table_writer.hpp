// The locks of one statement's inserts, updates and deletes in one table or partition.
#pragma once

#include "mssql_locks/hints/parser/hint_set.hpp"
#include "mssql_locks/keys/gap_tester.hpp"

namespace mssql_locks {

struct WritePolicy {
    ReferenceId reference{};
    int timeout = kSessionTimeout;
    HintSet hints;
    bool is_bulk_load = false; // the table's BU lock is all it takes
    bool is_optimized = false; // a row's locks last only while it is being changed
};

// Lives, with what it allocates, in the memory context in which it is made.
class TableWriter {
public:
    TableWriter(Relation table, const WritePolicy& policy);

    enum class Row : std::uint8_t { New, Existing };

    // Returns whether rows need locks of their own. If they do not, nothing below need be called for this row.
    bool begin_row(Row row);

    void after_insert(TupleTableSlot* row);
    void before_delete(ItemPointer row_id);
    void before_update(ItemPointer row_id, TupleTableSlot* new_row);
    void after_update(TupleTableSlot* new_row);
    void after_failed_update() { admit_gap_readers(); }
    // After an update or delete, whether or not it has succeeded.
    void end_change();

    // Returns whether the entry is a new key. If so, the caller goes on as GapTester::admit() says, and ends with
    // after_entry().
    bool before_entry(Relation index, const Datum* values, const bool* nulls, ItemPointer row_id);
    void after_entry(Relation index, const Datum* values, const bool* nulls, ItemPointer row_id);

    bool is_clustered(Relation index) const;

    // Takes U on a row that may be about to change, for as long as a search for it would.
    void claim(TupleTableSlot* row);
    void claim(ItemPointer row_id);
    // Returns where the row now is, if others have updated it and nobody is changing it.
    std::optional<ItemPointerData> claim_latest(ItemPointerData row_id);

    // Whether this is the version that the last update or delete was for.
    bool has_tried(ItemPointerData row_id) const {
        ItemPointerData tried = replaced_;
        return ItemPointerIsValid(&tried) && ItemPointerEquals(&tried, &row_id);
    }

    // The caller clears the slot, so that we keep no pin while we wait.
    TupleTableSlot* fetch(ItemPointer row_id);

private:
    // What an update does to a row's entry in one index.
    enum class Change : std::uint8_t {
        None,      // a new version of the same key, at most
        Relocated, // the same, but of a duplicate that is named after its place
        Renamed,   // the same place in the order, but another resource
        Moved,     // a delete and an insert
    };

    struct EntryUpdate {
        Change change;
        PinId pin; // of a Relocated entry, until the row has been updated
    };

    // The intent lock on a page, which an optimized writer keeps from one row to the next.
    struct PageStay {
        BlockNumber page = InvalidBlockNumber;
        PinId pin = kNoPin;
    };

    LockRequest request_for(const LockPath& path, Mode mode, Lifetime lifetime) const;
    PinId lock(const LockPath& path, Mode mode, Lifetime lifetime = Lifetime::Kept) const;
    void lock_for_change(const LockPath& path);
    void hold_for_change(PinId pin);
    PinId pin_row(const LockRequest& request, ItemPointerData row_id) const;
    void stay_on(PageStay& stay, BlockNumber page) const;
    LockPath path_of(TupleTableSlot* row);
    EntryName name_entry(const IndexDefinition& index, const Datum* values, const bool* nulls, ItemPointer row_id);
    void lock_table(Mode mode) const;
    void lock_above_entry(const IndexDefinition& index, BlockNumber page) const;
    void lock_old_row(TupleTableSlot* row);
    std::optional<std::uint64_t> identity_in(const IndexDefinition& index, TupleTableSlot* row);
    PinId await_gap_readers(const IndexDefinition& index, TupleTableSlot* row);
    void admit_gap_readers();
    void lock_entry(const IndexDefinition& index, TupleTableSlot* row);
    Change change_to(const IndexDefinition& index, TupleTableSlot* old_row, TupleTableSlot* new_row, bool is_renamed);
    Change change_to_row(TupleTableSlot* old_row, TupleTableSlot* new_row);

    Relation table_;
    const TableInfo& info_;
    WritePolicy policy_;
    RowKeys keys_;
    GapTester gaps_;
    TupleTableSlot* slot_;
    EntryUpdate* entries_; // of the last update, for each index
    PinId* change_pins_;   // an optimized writer's, for the old and the new key in each index and the row
    int change_pin_count_ = 0;
    PinId claim_pin_ = kNoPin;
    PageStay old_page_;
    PageStay new_page_;
    ItemPointerData replaced_{};
    ItemPointerData updated_{};
    bool runs_user_code_; // to find a row's entries
    bool locks_pages_;    // in place of rows
    bool has_table_lock_ = false;
    bool is_covered_ = false;
};

} // namespace mssql_locks
