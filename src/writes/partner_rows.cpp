#include "mssql_locks/writes/partner_rows.hpp"

#include "mssql_locks/backend/bound_sessions.hpp"
#include "mssql_locks/keys/versions.hpp"
#include "mssql_locks/writes/row_comparison.hpp"

namespace mssql_locks {

void check_partners_hold(Relation table, ItemPointer row_id, LockTupleMode mode) {
    if (likely(!is_bound()) || !ActiveSnapshotSet())
        return;
    VersionReader reader(table, GetActiveSnapshot());
    if (Version version; reader.read(*row_id, version))
        refuse_row_of_partner(version.removed == Actor::Pending ? version.remover : reader.find_tuple_locker(mode),
                              table);
    reader.release();
}

void check_partners_hold_for_update(Relation table, ItemPointer row_id, TupleTableSlot* new_row) {
    if (likely(!is_bound()))
        return;
    TupleTableSlot* old_row = table_slot_create(table, nullptr);
    Bitmapset* key = RelationGetIndexAttrBitmap(table, INDEX_ATTR_BITMAP_KEY);
    const bool keeps_key = table_tuple_fetch_row_version(table, row_id, SnapshotAny, old_row) &&
                           has_same_bytes(old_row, new_row, key, FirstLowInvalidHeapAttributeNumber);
    bms_free(key);
    ExecDropSingleTupleTableSlot(old_row);
    check_partners_hold(table, row_id, keeps_key ? LockTupleNoKeyExclusive : LockTupleExclusive);
}

void check_partners_hold(Relation table, const SnapshotData& dirty) {
    refuse_row_of_partner(dirty.xmin, table);
    refuse_row_of_partner(dirty.xmax, table);
}

} // namespace mssql_locks
