#include "mssql_locks/schema/enabling.hpp"

#include "mssql_locks/backend/locks.hpp"
#include "mssql_locks/backend/native_locks.hpp"
#include "mssql_locks/backend/native_timeout.hpp"
#include "mssql_locks/keys/table_info.hpp"
#include "mssql_locks/schema/command_tables.hpp"

extern "C" {
#include "catalog/dependency.h"
#include "catalog/indexing.h"
#include "commands/tablecmds.h"
#include "tcop/utility.h"
}

namespace mssql_locks {

namespace {

void check_can_be_enabled(Relation table) {
    const char* name = RelationGetRelationName(table);
    const char kind = table->rd_rel->relkind;
    if (kind != RELKIND_RELATION && kind != RELKIND_PARTITIONED_TABLE)
        ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE), errmsg("cannot enable locking on \"%s\"", name),
                errdetail_relkind_not_supported(kind),
                kind == RELKIND_VIEW            ? errhint("Enable it on the tables that the view reads.")
                : kind == RELKIND_FOREIGN_TABLE ? errhint("Enable it on the server that holds the rows.")
                                                : 0);
    if (RelationGetRelid(table) < FirstNormalObjectId || IsSystemRelation(table))
        ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE), errmsg("cannot enable locking on \"%s\"", name),
                errdetail("It is a system catalog."));
    if (RELATION_IS_OTHER_TEMP(table))
        ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED), errmsg("cannot enable locking on \"%s\"", name),
                errdetail("It is a temporary table of another session."));
    if (kind == RELKIND_RELATION)
        require_heap_storage(table);
}

void check_not_partition(Oid table) {
    if (get_rel_relispartition(table))
        ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
                errmsg("cannot change the locking of partition \"%s\" alone", get_rel_name(table)),
                errhint("Change that of \"%s\", which covers all its partitions.", get_rel_name(root_table_of(table))));
}

List* members_of(Oid table, LOCKMODE mode) {
    return get_rel_relkind(table) == RELKIND_PARTITIONED_TABLE ? find_all_inheritors(table, mode, nullptr)
                                                               : list_make1_oid(table);
}

// In order of OID, so that two callers cannot deadlock.
List* root_tables_in(Oid schema) {
    Relation classes = table_open(RelationRelationId, AccessShareLock);
    ScanKeyData key;
    ScanKeyInit(&key, Anum_pg_class_relnamespace, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(schema));
    SysScanDesc scan = systable_beginscan(classes, InvalidOid, false, nullptr, 1, &key);
    List* tables = NIL;
    while (HeapTuple row = systable_getnext(scan)) {
        const auto* table = reinterpret_cast<Form_pg_class>(GETSTRUCT(row));
        if ((table->relkind == RELKIND_RELATION || table->relkind == RELKIND_PARTITIONED_TABLE) &&
            !table->relispartition)
            tables = lappend_oid(tables, table->oid);
    }
    systable_endscan(scan);
    table_close(classes, AccessShareLock);
    list_sort(tables, list_oid_cmp);
    return tables;
}

void make_guard_fire(const GuardTrigger& guard, Oid table) {
    Relation triggers = table_open(TriggerRelationId, RowExclusiveLock);
    HeapTuple row = get_catalog_object_by_oid(triggers, Anum_pg_trigger_oid, guard.oid);
    reinterpret_cast<Form_pg_trigger>(GETSTRUCT(row))->tgenabled = TRIGGER_FIRES_ALWAYS;
    CatalogTupleUpdate(triggers, &row->t_self, row);
    CacheInvalidateRelcacheByRelid(table);
    table_close(triggers, RowExclusiveLock);
}

void set_guard_arguments(const GuardTrigger& guard, Oid table, const List* arguments) {
    StringInfoData bytes;
    initStringInfo(&bytes);
    ListCell* cell = nullptr;
    foreach (cell, arguments)
        appendBinaryStringInfo(&bytes, strVal(lfirst(cell)), static_cast<int>(strlen(strVal(lfirst(cell))) + 1));
    std::array<int, 2> columns = {Anum_pg_trigger_tgnargs, Anum_pg_trigger_tgargs};
    std::array<Datum, 2> values = {Int16GetDatum(static_cast<int16>(list_length(arguments))),
                                   PointerGetDatum(cstring_to_text_with_len(bytes.data, bytes.len))};
    std::array<bool, 2> nulls{};

    Relation triggers = table_open(TriggerRelationId, RowExclusiveLock);
    HeapTuple row = heap_modify_tuple_by_cols(get_catalog_object_by_oid(triggers, Anum_pg_trigger_oid, guard.oid),
                                              RelationGetDescr(triggers), columns.size(), columns.data(), values.data(),
                                              nulls.data());
    CatalogTupleUpdate(triggers, &row->t_self, row);
    CacheInvalidateRelcacheByRelid(table);
    table_close(triggers, RowExclusiveLock);
}

} // namespace

void check_ownership(Oid table) {
    if (!compat::owns_relation(table, GetUserId()))
        aclcheck_error(ACLCHECK_NOT_OWNER, get_relkind_objtype(get_rel_relkind(table)), get_rel_name(table));
}

List* lock_out_users(Oid table, const char* action) {
    PreventCommandIfReadOnly(action);
    check_ownership(table);
    // So that a catalog is refused before everybody waits for it.
    Relation named = relation_open(table, AccessShareLock);
    if (RelationGetRelid(named) < FirstNormalObjectId || named->rd_rel->relkind != RELKIND_RELATION)
        check_can_be_enabled(named);
    relation_close(named, AccessShareLock);

    if (!get_rel_relispartition(table))
        approach_table(table);
    lock_natively(table, kSessionTimeout, AccessExclusiveLock);
    check_ownership(table);
    check_not_partition(table);
    List* members = members_of(table, AccessExclusiveLock);
    ListCell* cell = nullptr;
    foreach (cell, members) {
        Relation member = relation_open(lfirst_oid(cell), NoLock);
        CheckTableNotInUse(member, action);
        relation_close(member, NoLock);
    }
    return members;
}

void lock_family(Oid table) {
    LockRelationOid(table, AccessExclusiveLock);
    members_of(table, AccessExclusiveLock);
    lock_for_schema_change(table);
}

void enable_locking(Oid table, LockingOptions options, IndexOptionsAre index_options, const char* guard_name) {
    ListCell* cell = nullptr;
    foreach (cell, lock_out_users(table, "sys.enable_locking()")) {
        Relation member = relation_open(lfirst_oid(cell), NoLock);
        if (member->rd_rel->relkind != RELKIND_FOREIGN_TABLE)
            check_can_be_enabled(member);
        relation_close(member, NoLock);
    }
    lock_for_schema_change(table);

    const std::optional<GuardTrigger> existing = find_guard_trigger(table);
    if (existing && index_options == IndexOptionsAre::Kept)
        options.indexes = existing->options.indexes;
    CreateTrigStmt* trigger = makeNode(CreateTrigStmt);
    trigger->replace = existing.has_value();
    trigger->trigname = pstrdup(existing ? NameStr(existing->name) : guard_name);
    trigger->relation = makeRangeVar(get_namespace_name(get_rel_namespace(table)), get_rel_name(table), -1);
    trigger->funcname = list_make2(makeString(pstrdup(kSchemaName)), makeString(pstrdup(kGuardFunctionName)));
    trigger->args = guard_arguments(options);
    trigger->row = true;
    trigger->timing = TRIGGER_TYPE_BEFORE;
    trigger->events = TRIGGER_TYPE_INSERT | TRIGGER_TYPE_UPDATE | TRIGGER_TYPE_DELETE;
    CreateTriggerFiringOn(trigger, nullptr, table, InvalidOid, InvalidOid, InvalidOid, guard_function(), InvalidOid,
                          nullptr, false, false, TRIGGER_FIRES_ALWAYS);
    CommandCounterIncrement();
}

int enable_locking_in_schema(Oid schema, LockingOptions options) {
    PreventCommandIfReadOnly("sys.enable_locking_in_schema()");
    const auto is_wanted = [schema](Oid table) {
        return get_rel_namespace(table) == schema && !get_rel_relispartition(table) && !find_guard_trigger(table) &&
               !OidIsValid(getExtensionOfObject(RelationRelationId, table));
    };
    int count = 0;
    ListCell* cell = nullptr;
    foreach (cell, root_tables_in(schema)) {
        const Oid table = lfirst_oid(cell);
        if (!is_wanted(table))
            continue;
        check_ownership(table);
        // Others may drop, move or enable it until this is granted. A catalog is refused without the wait.
        if (table >= FirstNormalObjectId)
            lock_natively(table, kSessionTimeout, AccessExclusiveLock);
        if (is_wanted(table)) {
            enable_locking(table, options, IndexOptionsAre::Kept);
            ++count;
        }
    }
    return count;
}

void disable_locking(Oid table) {
    lock_out_users(table, "sys.disable_locking()");
    if (const std::optional<GuardTrigger> guard = find_guard_trigger(table)) {
        const ObjectAddress trigger{TriggerRelationId, guard->oid, 0};
        performDeletion(&trigger, DROP_RESTRICT, 0);
        CommandCounterIncrement();
    }
}

// In place, since this also serves in the middle of other commands.
void store_index_options(Oid table, List* indexes) {
    ListCell* cell = nullptr;
    foreach (cell, members_of(table, NoLock)) {
        if (std::optional<GuardTrigger> guard = find_guard_trigger(lfirst_oid(cell))) {
            guard->options.indexes = indexes;
            set_guard_arguments(*guard, lfirst_oid(cell), guard_arguments(guard->options));
        }
    }
    CommandCounterIncrement();
}

void keep_guards_firing(Oid table) {
    ListCell* cell = nullptr;
    foreach (cell, members_of(table, ShareRowExclusiveLock)) {
        if (const std::optional<GuardTrigger> guard = find_guard_trigger(lfirst_oid(cell));
            guard && !guard->always_fires)
            make_guard_fire(*guard, lfirst_oid(cell));
    }
    CommandCounterIncrement();
}

// Temporary tables are dropped as a session ends, when it can take no more locks. Nobody else can use them.
void lock_for_schema_change(Oid table) {
    mark_contested(table);
    if (get_rel_persistence(table) != RELPERSISTENCE_TEMP)
        take_lock({{{root_table_of(table), 0, MyDatabaseId, ResourceType::Object}}, Mode::SchM});
}

} // namespace mssql_locks
