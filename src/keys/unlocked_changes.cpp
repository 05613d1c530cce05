#include "mssql_locks/keys/unlocked_changes.hpp"

#include "mssql_locks/keys/key_lookup.hpp"

namespace mssql_locks {

namespace {

// Calls step(cursor), which advances it, until that returns true or the entries with this value end.
template <class Step>
bool any_entry(Relation index, const KeyValues& value, Step step) {
    MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks entries", ALLOCSET_DEFAULT_SIZES);
    MemoryContext outer = MemoryContextSwitchTo(scratch);
    Position start(index);
    Position end(index);
    start.set(value, false);
    end.set(value, true);
    LeafCursor cursor(index);
    bool is_found = false;
    for (cursor.seek(start, &end, false); !is_found && cursor.has_entry() && !cursor.is_past_limit();) {
        CHECK_FOR_INTERRUPTS();
        is_found = step(cursor);
    }
    MemoryContextSwitchTo(outer);
    MemoryContextDelete(scratch);
    return is_found;
}

} // namespace

std::optional<ResourceId> transaction_guarding(const Version& version) {
    if (version.is_settled())
        return std::nullopt;
    return transaction_lock_of(version.created == Actor::Pending ? version.creator : version.remover);
}

std::optional<ResourceId> transaction_guarding_row(Relation table, ItemPointerData row_id) {
    VersionReader reader(table, GetActiveSnapshot());
    Version version;
    const bool exists = reader.read(row_id, version);
    reader.release();
    return exists ? transaction_guarding(version) : std::nullopt;
}

std::optional<ResourceId> transaction_guarding_key(Relation table, Relation index, const IndexDefinition& definition,
                                                   const KeyValues& value) {
    VersionReader reader(table, GetActiveSnapshot());
    std::optional<ResourceId> transaction;
    any_entry(index, value, [&](LeafCursor& cursor) {
        RowKeys keys(table_info(table));
        TupleTableSlot* row = MakeSingleTupleTableSlot(keys.table().descriptor, &TTSOpsBufferHeapTuple);
        if (const std::optional<Version> version = read_live_key(cursor, reader, keys, definition, value, row))
            transaction = transaction_guarding(*version);
        ExecDropSingleTupleTableSlot(row);
        return transaction.has_value();
    });
    reader.release();
    return transaction;
}

bool is_admitted(RowKeys& keys, TupleTableSlot* row) {
    const IndexDefinition* primary = keys.table().primary;
    KeyValues value;
    if (primary == nullptr || !keys.extract(*primary, row, value))
        return true;
    Relation index = index_open(primary->oid, AccessShareLock);
    const bool has_entry = any_entry(index, value, [row](LeafCursor& cursor) {
        ItemPointerData listed = cursor.tid();
        cursor.advance(false);
        return ItemPointerEquals(&listed, &row->tts_tid);
    });
    index_close(index, NoLock);
    return has_entry;
}

} // namespace mssql_locks
