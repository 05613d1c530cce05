#include "mssql_locks/schema/schema_locks.hpp"

#include "mssql_locks/keys/table_info.hpp"
#include "mssql_locks/schema/enabling.hpp"

namespace mssql_locks {

namespace {

bool is_locked_exclusively(Oid table) {
    LOCKTAG tag;
    SET_LOCKTAG_RELATION(tag, MyDatabaseId, table);
    return compat::holds_native_lock(&tag, AccessExclusiveLock);
}

// Whether by disable_locking(), DROP TABLE or DROP EXTENSION.
void lock_if_guard(Oid trigger) {
    Relation triggers = table_open(TriggerRelationId, AccessShareLock);
    HeapTuple row = get_catalog_object_by_oid(triggers, Anum_pg_trigger_oid, trigger);
    table_close(triggers, AccessShareLock);
    const auto* dropped = HeapTupleIsValid(row) ? reinterpret_cast<Form_pg_trigger>(GETSTRUCT(row)) : nullptr;
    if (dropped == nullptr || dropped->tgfoid != guard_function())
        return;
    LockRelationOid(dropped->tgrelid, AccessExclusiveLock);
    lock_for_schema_change(dropped->tgrelid);
}

// Locks all or none. Returns the one that is in use, if any.
Oid try_to_lock_all(const List* tables) {
    for (int position = 0; position < list_length(tables); ++position) {
        if (ConditionalLockRelationOid(list_nth_oid(tables, position), AccessExclusiveLock))
            continue;
        for (int taken = 0; taken < position; ++taken)
            UnlockRelationOid(list_nth_oid(tables, taken), AccessExclusiveLock);
        return list_nth_oid(tables, position);
    }
    return InvalidOid;
}

} // namespace

void lock_if_exclusive(Oid table) {
    if (OidIsValid(table) && is_locked_exclusively(table) && is_locking_enabled(table))
        lock_for_schema_change(table);
}

void lock_for_object_access(ObjectAccessType access, Oid catalog, Oid object) {
    if (catalog == TriggerRelationId && access == OAT_DROP && is_extension_installed())
        lock_if_guard(object);
    if (catalog != RelationRelationId || access == OAT_POST_CREATE || !is_extension_installed())
        return;
    lock_if_exclusive(get_rel_relkind(object) == RELKIND_INDEX ? IndexGetRelation(object, true) : object);
}

void lock_out_readers(Oid table) {
    if (!is_locking_enabled(table))
        return;
    LockRelationOid(root_table_of(table), AccessExclusiveLock);
    lock_for_schema_change(table);
}

// Readers lock from the root down, so the other order could deadlock.
void lock_out_readers_first(Oid table) {
    if (is_locking_enabled(table) && compat::owns_relation(table, GetUserId()))
        lock_out_readers(table);
}

// A command on a partition takes Sch-M on the root, and may read the partition's ancestors afterwards. A command on an
// ancestor has that one locked when it asks for Sch-M, so the two would deadlock, as in a parallel pg_restore.
void lock_ancestors_first(Oid table) {
    if (!get_rel_relispartition(table) || !is_locking_enabled(table))
        return;
    const List* ancestors = get_partition_ancestors(table);
    for (int position = list_length(ancestors) - 1; position >= 0; --position)
        LockRelationOid(list_nth_oid(ancestors, position), AccessShareLock);
}

// The other jobs of a parallel pg_restore lock a partition and then its ancestors, which an ordinary CREATE TRIGGER
// allows. Enabling shuts them out, so it must hold nothing while it waits.
void lock_family_at_once(Oid table) {
    if (get_rel_relkind(table) != RELKIND_PARTITIONED_TABLE)
        return;
    check_ownership(table);
    for (;;) {
        const Oid busy = try_to_lock_all(find_all_inheritors(table, NoLock, nullptr));
        if (!OidIsValid(busy))
            return;
        CHECK_FOR_INTERRUPTS();
        LockRelationOid(busy, AccessExclusiveLock);
        UnlockRelationOid(busy, AccessExclusiveLock);
    }
}

} // namespace mssql_locks
