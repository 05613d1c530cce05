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
    for (cursor.seek(start, &end, false, LeafCursor::Reach::ToLimit);
         !is_found && cursor.has_entry() && !cursor.is_past_limit();) {
        CHECK_FOR_INTERRUPTS();
        is_found = step(cursor);
    }
    MemoryContextSwitchTo(outer);
    MemoryContextDelete(scratch);
    return is_found;
}

bool has_entry(const IndexDefinition& definition, const KeyValues& value, ItemPointerData row_id) {
    Relation index = index_open(definition.oid, AccessShareLock);
    const bool is_listed = any_entry(index, value, [&row_id](LeafCursor& cursor) {
        ItemPointerData listed = cursor.tid();
        cursor.advance(false);
        return ItemPointerEquals(&listed, &row_id);
    });
    index_close(index, NoLock);
    return is_listed;
}

// Only keys of this name count, if there is an index. A new version that has no entry yet may be waiting for the
// caller's locks. One that will never have an entry of its own is guarded by the version before it.
std::optional<ResourceId> transaction_guarding_pages(Relation table, BlockNumber first, BlockNumber end,
                                                     const IndexDefinition* index, std::uint64_t identity) {
    VersionReader reader(table, GetActiveSnapshot());
    RowKeys keys(table_info(table));
    TupleTableSlot* row = MakeSingleTupleTableSlot(keys.table().descriptor, &TTSOpsBufferHeapTuple);
    const auto counts = [&](const Version& version) {
        const bool is_new = version.created == Actor::Pending;
        keys.reset();
        reader.store(row);
        if (index == nullptr)
            return !is_new || version.from_update || is_admitted(keys, row);
        KeyValues key;
        return keys.extract(*index, row, key) &&
               keys.entry_name(*index, key.values.data(), key.nulls.data(), row).identity == identity &&
               (!is_new || has_entry(*index, key, version.tid));
    };
    std::optional<ResourceId> transaction;
    std::array<OffsetNumber, MaxHeapTuplesPerPage> offsets{};
    end = std::min(end, RelationGetNumberOfBlocks(table));
    for (BlockNumber page = first; page < end && !transaction; ++page) {
        CHECK_FOR_INTERRUPTS();
        const int count = reader.is_all_visible(page)
                              ? 0
                              : reader.read_page(page, nullptr, VersionReader::Newer::All, offsets.data());
        for (int i = 0; i < count && !transaction; ++i) {
            ItemPointerData row_id;
            ItemPointerSet(&row_id, page, offsets[i] & ~VersionReader::kNewer);
            if (Version version; reader.read(row_id, version) && !version.is_settled() && counts(version))
                transaction = transaction_guarding(version);
        }
    }
    ExecDropSingleTupleTableSlot(row);
    reader.release();
    return transaction;
}

std::optional<ResourceId> transaction_guarding_part(Relation table, const ResourceId& part) {
    const TableInfo& info = table_info(table);
    if (!is_held_against(info.table_path().resource, Mode::S))
        return std::nullopt;
    if (part.type == ResourceType::Key) {
        const IndexDefinition* index =
            std::find_if(info.begin(), info.end(), [&](const IndexDefinition& it) { return it.hobt == part.entity; });
        return index == info.end() ? std::nullopt
                                   : transaction_guarding_pages(table, 0, MaxBlockNumber, index, part.detail);
    }
    const auto page = static_cast<BlockNumber>(part.type == ResourceType::Rid ? part.detail >> 16 : part.detail);
    if (page >= RelationGetNumberOfBlocks(table))
        return std::nullopt;
    if (part.type == ResourceType::Page)
        return transaction_guarding_pages(table, page, page + 1, nullptr, 0);
    ItemPointerData row_id;
    ItemPointerSet(&row_id, page, static_cast<OffsetNumber>(part.detail));
    return transaction_guarding_row(table, row_id);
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

std::optional<ResourceId> transaction_guarding_resource(const ResourceId& resource, Mode mode, Mode held_before) {
    const Mode writers = is_row(resource.type) ? Mode::X : Mode::IX;
    if (!is_row_or_page(resource.type) || !may_others_lock_transactions() || compatible(writers, mode) ||
        !compatible(writers, held_before))
        return std::nullopt;
    Relation table = try_table_open(relation_of_hobt(resource.entity), AccessShareLock);
    if (table == nullptr)
        return std::nullopt;
    const bool may_have_changes = RELKIND_HAS_STORAGE(table->rd_rel->relkind) && is_locking_enabled(table);
    const auto transaction = may_have_changes ? transaction_guarding_part(table, resource) : std::nullopt;
    table_close(table, NoLock);
    return transaction;
}

bool is_admitted(RowKeys& keys, TupleTableSlot* row) {
    const IndexDefinition* primary = keys.table().primary;
    KeyValues value;
    return primary == nullptr || !keys.extract(*primary, row, value) || has_entry(*primary, value, row->tts_tid);
}

} // namespace mssql_locks
