#include "mssql_locks/keys/key_lookup.hpp"

namespace mssql_locks {

std::optional<Version> read_live_key(LeafCursor& cursor, VersionReader& reader, RowKeys& keys,
                                     const IndexDefinition& definition, const KeyValues& value, TupleTableSlot* row) {
    Version version;
    bool is_dead = false;
    bool exists = reader.read_entry(cursor.tid(), version, is_dead, VersionReader::Start::OfKey);
    cursor.advance(is_dead);
    const bool must_check = exists && (!version.in_snapshot || version.removed == Actor::Committed);
    while (exists && version.removed == Actor::Committed)
        exists = reader.follow(version);
    if (!exists)
        return std::nullopt;
    reader.store(row);
    KeyValues actual;
    if (must_check && !(keys.extract(definition, row, actual) && are_equal(definition, actual, value)))
        return std::nullopt;
    return version;
}

std::optional<FoundKey> find_key(Relation table, Relation index, const IndexDefinition& definition,
                                 const KeyValues& value, std::optional<std::uint64_t> identity) {
    RowKeys keys(table_info(table));
    VersionReader reader(table, GetActiveSnapshot());
    TupleTableSlot* row = MakeSingleTupleTableSlot(keys.table().descriptor, &TTSOpsBufferHeapTuple);
    Position start(index);
    Position end(index);
    start.set(value, false);
    end.set(value, true);
    LeafCursor cursor(index);

    std::optional<FoundKey> found;
    for (cursor.seek(start, &end, false, LeafCursor::Reach::ToLimit);
         !found && cursor.has_entry() && !cursor.is_past_limit();) {
        CHECK_FOR_INTERRUPTS();
        keys.reset();
        if (!read_live_key(cursor, reader, keys, definition, value, row))
            continue;
        const EntryName name = keys.entry_name(definition, value.values.data(), value.nulls.data(), row);
        if (identity.value_or(name.identity) == name.identity)
            found = FoundKey{name.identity, ItemPointerGetBlockNumber(&row->tts_tid)};
    }
    reader.release();
    ExecDropSingleTupleTableSlot(row);
    return found;
}

} // namespace mssql_locks
