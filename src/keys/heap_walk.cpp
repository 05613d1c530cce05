#include "mssql_locks/keys/heap_walk.hpp"

namespace mssql_locks {

namespace {

ScanKey equality_keys(int count) {
    ScanKey keys = allocate_array<ScanKeyData>(count);
    for (int i = 0; i < count; ++i) {
        keys[i].sk_attno = static_cast<AttrNumber>(i + 1);
        keys[i].sk_strategy = BTEqualStrategyNumber;
    }
    return keys;
}

} // namespace

KeyProbe::KeyProbe(Relation primary_index, RowLocker& rows)
    : rows_(rows), primary_(*rows.keys().table().primary),
      scratch_(AllocSetContextCreate(CurrentMemoryContext, "mssql_locks probe", ALLOCSET_SMALL_SIZES)),
      keys_(equality_keys(primary_.key_count)), ranges_(primary_index, primary_, keys_, primary_.key_count),
      walk_(primary_index, primary_, ranges_, rows) {}

bool KeyProbe::find() {
    MemoryContextReset(scratch_);
    MemoryContext outer = MemoryContextSwitchTo(scratch_);
    for (int i = 0; i < primary_.key_count; ++i) {
        const KeyColumn& column = primary_.columns[i];
        bool is_null = false;
        const Datum value = slot_getattr(rows_.slot(), column.attribute, &is_null);
        keys_[i].sk_argument = datumCopy(value, column.by_value, column.length);
    }
    walk_.start(false);
    MemoryContextSwitchTo(outer);
    return walk_.next();
}

void HeapWalk::start() {
    Relation table = rows_.reader().table();
    pgstat_count_heap_scan(table);
    page_count_ = RelationGetNumberOfBlocks(table);
    next_page_ = position_ = count_ = 0;
    waits_at_count_ = rows_.waits();
    // As PostgreSQL's own scan does, so that a large table does not flush the cache.
    if (strategy_ == nullptr && !RelationUsesLocalBuffers(table) &&
        page_count_ > static_cast<BlockNumber>(NBuffers) / 4)
        strategy_ = GetAccessStrategy(BAS_BULKREAD);
}

bool HeapWalk::turn_page() {
    VersionReader& reader = rows_.reader();
    Relation table = reader.table();
    const bool with_new_rows = probe_ == nullptr && rows_.policy().visibility != Visibility::Versioned;
    for (position_ = count_ = 0; count_ == 0;) {
        CHECK_FOR_INTERRUPTS();
        // Whoever we waited for may have added pages.
        if (next_page_ >= page_count_ && std::exchange(waits_at_count_, rows_.waits()) != rows_.waits())
            page_count_ = RelationGetNumberOfBlocks(table);
        if (next_page_ >= page_count_)
            return false;
        page_ = next_page_++;
        count_ = reader.read_page(page_, strategy_, with_new_rows, offsets_.data());
    }
    // Despite its name, this is the counter of rows that scans have read.
    pgstat_count_index_tuples(table, count_);
    return true;
}

bool HeapWalk::visit(OffsetNumber listed) {
    const bool is_free = probe_ != nullptr && rows_.may_read_freely(page_);
    ItemPointerData tid;
    ItemPointerSet(&tid, page_, listed & ~VersionReader::kNewRow);
    Version version;
    if (!rows_.reader().read(tid, version))
        return false;
    // A new row can be rolled back, and its place be taken, after the page was listed.
    if ((listed & VersionReader::kNewRow) != 0 && (version.from_update || version.is_own()))
        return false;
    if (probe_ != nullptr) {
        rows_.reader().store(rows_.slot());
        return (is_free && version.removed == Actor::Nobody) || probe_->find();
    }
    const bool is_row = rows_.resolve(version, nullptr) == Resolution::Row;
    if (!is_row)
        rows_.pins().reject();
    return is_row;
}

} // namespace mssql_locks
