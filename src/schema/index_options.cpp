#include "mssql_locks/schema/index_options.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/keys/table_info.hpp"
#include "mssql_locks/schema/enabling.hpp"
#include "mssql_locks/schema/schema_locks.hpp"

extern "C" {
#include "catalog/dependency.h"
}

namespace mssql_locks {

namespace {

bool is_index(Oid relation) {
    const char kind = get_rel_relkind(relation);
    return kind == RELKIND_INDEX || kind == RELKIND_PARTITIONED_INDEX;
}

// The defaults if it is not enabled.
LockingOptions options_of(Oid table) {
    const std::optional<GuardTrigger> guard = is_locking_enabled(table) ? find_guard_trigger(table) : std::nullopt;
    return guard ? guard->options : LockingOptions{};
}

bool has_options(Oid index) {
    const Oid table = IndexGetRelation(index, true);
    return OidIsValid(table) && !get_rel_relispartition(table) &&
           options_of(table).of_index(get_rel_name(index)) != nullptr;
}

List* options_for(const List* btrees) {
    List* options = NIL;
    ListCell* cell = nullptr;
    foreach (cell, btrees) {
        const auto* btree = static_cast<IndexHobt*>(lfirst(cell));
        if (btree->is_clustered != btree->is_primary_key || !btree->allows.rows || !btree->allows.pages)
            options = lappend(
                options, make_in_context<IndexOptions>(get_rel_name(btree->index), btree->is_clustered, btree->allows));
    }
    return options;
}

// --- Setting

[[noreturn]] void refuse_to_cluster(Oid index, const char* reason, const char* remedy) {
    ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
            errmsg("index \"%s\" cannot be the clustered index", get_rel_name(index)), errdetail_internal("%s", reason),
            errhint("%s", remedy));
}

void check_can_be_clustered(Relation index) {
    const Oid oid = RelationGetRelid(index);
    if (!heap_attisnull(index->rd_indextuple, Anum_pg_index_indpred, nullptr))
        refuse_to_cluster(oid, "It is partial, and a clustered index must hold every row.",
                          "Create one without a WHERE clause.");
    if (!heap_attisnull(index->rd_indextuple, Anum_pg_index_indexprs, nullptr))
        refuse_to_cluster(oid, "It has an expression, and a clustered key must be made of columns.",
                          "Index a generated column instead.");
    if (!index->rd_index->indisvalid)
        refuse_to_cluster(oid, "It is not valid, and may lack rows.",
                          "Rebuild it with REINDEX, or attach its missing partitions.");
}

Oid table_to_change(Oid index) {
    const Oid table = IndexGetRelation(index, true);
    if (!OidIsValid(table))
        ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE), errmsg("\"%s\" is not an index", get_rel_name(index)),
                errhint("sys.indexes lists the indexes of each table."));
    check_ownership(table);
    if (get_rel_relispartition(table))
        ereport(
            ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
            errmsg("cannot change the options of index \"%s\" of a partition alone", get_rel_name(index)),
            errhint("Name an index of \"%s\", which covers all its partitions.", get_rel_name(root_table_of(table))));
    return table;
}

void check_change(Oid table, Oid index, const IndexOptionsChange& change) {
    if (!is_locking_enabled(table))
        ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
                errmsg("cannot set the options of index \"%s\"", get_rel_name(index)),
                errdetail("Its table \"%s\" does not have locking enabled.", get_rel_name(table)),
                errhint("Call sys.enable_locking() first."));
    Relation opened = try_relation_open(index, AccessShareLock);
    if (opened == nullptr)
        ereport(ERROR, errcode(ERRCODE_UNDEFINED_OBJECT), errmsg("the index has been dropped meanwhile"));
    if (opened->rd_rel->relam != BTREE_AM_OID)
        ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("cannot set the options of index \"%s\"", RelationGetRelationName(opened)),
                errdetail("It is not a B-tree, and only B-trees have locks of their own."));
    if (change.clustered.value_or(false))
        check_can_be_clustered(opened);
    relation_close(opened, AccessShareLock);
}

// --- Following DDL

// A table that loses its clustered index becomes a heap, as in SQL Server.
void forget_options(Oid table, Oid dropped) {
    lock_family(table);
    List* remaining = NIL;
    ListCell* cell = nullptr;
    foreach (cell, btree_hobts_of(table)) {
        if (static_cast<IndexHobt*>(lfirst(cell))->index != dropped)
            remaining = lappend(remaining, lfirst(cell));
    }
    store_index_options(table, options_for(remaining));
}

// The change that is being announced has not been made visible yet.
const char* coming_name_of(Oid relation) {
    ScanKeyData key;
    ScanKeyInit(&key, Anum_pg_class_oid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(relation));
    Relation catalog = table_open(RelationRelationId, AccessShareLock);
    SysScanDesc scan = systable_beginscan(catalog, ClassOidIndexId, true, SnapshotSelf, 1, &key);
    HeapTuple row = systable_getnext(scan);
    const char* name =
        HeapTupleIsValid(row) ? pstrdup(NameStr(reinterpret_cast<Form_pg_class>(GETSTRUCT(row))->relname)) : "";
    systable_endscan(scan);
    table_close(catalog, AccessShareLock);
    return name;
}

void follow_rename(Oid index) {
    const Oid table = IndexGetRelation(index, true);
    if (!OidIsValid(table) || get_rel_relispartition(table) || options_of(table).indexes == NIL)
        return;
    const char* old_name = get_rel_name(index);
    const char* new_name = coming_name_of(index);
    if (strcmp(old_name, new_name) == 0 || (!has_options(index) && options_of(table).of_index(new_name) == nullptr))
        return;
    lock_family(table);
    LockingOptions options = options_of(table);
    // These were meant for an index that a restore has left out.
    options.indexes = list_delete_ptr(options.indexes, options.of_index(new_name));
    if (IndexOptions* own = options.of_index(old_name))
        own->name = new_name;
    store_index_options(table, options.indexes);
}

bool awaits_index(Oid table) {
    ListCell* cell = nullptr;
    foreach (cell, options_of(table).indexes) {
        const Oid named = get_relname_relid(static_cast<IndexOptions*>(lfirst(cell))->name, get_rel_namespace(table));
        if (IndexGetRelation(named, true) != table)
            return true;
    }
    return false;
}

} // namespace

void set_index_options(Oid index, const IndexOptionsChange& change) {
    const Oid table = table_to_change(index);
    // Before everybody waits for a call that must fail, and again when nothing can change.
    LockRelationOid(table, AccessShareLock);
    check_change(table, index, change);
    UnlockRelationOid(table, AccessShareLock);
    lock_out_users(table, "sys.set_index_options()");
    check_change(table, index, change);
    lock_for_schema_change(table);

    const List* btrees = btree_hobts_of(table);
    ListCell* cell = nullptr;
    foreach (cell, btrees) {
        auto* btree = static_cast<IndexHobt*>(lfirst(cell));
        // A rename locks nothing but the index.
        LockRelationOid(btree->index, ShareUpdateExclusiveLock);
        if (btree->index == index) {
            btree->is_clustered = change.clustered.value_or(btree->is_clustered);
            btree->allows = {change.allow_row_locks.value_or(btree->allows.rows),
                             change.allow_page_locks.value_or(btree->allows.pages)};
        } else if (change.clustered.value_or(false)) {
            btree->is_clustered = false;
        }
    }
    store_index_options(table, options_for(btrees));
}

List* index_options_in_force(Oid table) {
    return options_for(btree_hobts_of(table));
}

// PostgreSQL's own drops are of indexes that it builds again under the same name, or of a whole temporary table.
void follow_index(ObjectAccessType access, Oid catalog, Oid object, const void* argument) {
    if (catalog != RelationRelationId || (access != OAT_DROP && access != OAT_POST_ALTER) ||
        !is_extension_installed() || !is_index(object))
        return;
    if (access == OAT_POST_ALTER)
        follow_rename(object);
    else if ((static_cast<const ObjectAccessDrop*>(argument)->dropflags & PERFORM_DELETION_INTERNAL) == 0 &&
             has_options(object))
        forget_options(IndexGetRelation(object, false), object);
}

// The command's own lock keeps the options as they are. It is given back before the stronger one is asked for, since
// two builds that had to convert theirs would deadlock.
void before_index_creation(const IndexStmt* command) {
    const Oid table = RangeVarGetRelid(command->relation, NoLock, true);
    const char kind = get_rel_relkind(table);
    if ((kind != RELKIND_RELATION && kind != RELKIND_PARTITIONED_TABLE) || get_rel_relispartition(table) ||
        XactReadOnly || !compat::owns_relation(table, GetUserId()))
        return;
    if (!command->concurrent)
        LockRelationOid(table, ShareLock);
    if (!awaits_index(table))
        return;
    if (command->concurrent) {
        // It would come into use beside the table's readers.
        forget_options(table, InvalidOid);
    } else {
        UnlockRelationOid(table, ShareLock);
        LockRelationOid(table, AccessExclusiveLock);
    }
}

void before_index_attachment(Oid parent_index, Oid index) {
    const Oid parent = IndexGetRelation(parent_index, true);
    const Oid partition = IndexGetRelation(index, true);
    if (!OidIsValid(parent) || !OidIsValid(partition) || options_of(parent).indexes == NIL ||
        root_table_of(partition) != root_table_of(parent) || !compat::owns_relation(parent, GetUserId()))
        return;
    lock_ancestors_first(partition);
    ListCell* cell = nullptr;
    foreach (cell, find_all_inheritors(partition, NoLock, nullptr)) {
        LockRelationOid(lfirst_oid(cell), AccessExclusiveLock);
        if (SearchSysCacheExists1(RELOID, ObjectIdGetDatum(lfirst_oid(cell))))
            CacheInvalidateRelcacheByRelid(lfirst_oid(cell));
    }
}

// The options cannot go while the table is in use, and then there is nothing left to do concurrently.
void run_drop_index(const UtilityCall& call) {
    const auto* command = castNode(DropStmt, call.statement->utilityStmt);
    const bool is_concurrent =
        command->concurrent && list_length(command->objects) == 1 && command->behavior == DROP_RESTRICT;
    const Oid index =
        is_concurrent ? RangeVarGetRelid(makeRangeVarFromNameList(linitial_node(List, command->objects)), NoLock, true)
                      : InvalidOid;
    UtilityCall plain = call;
    if (get_rel_relkind(index) == RELKIND_INDEX && has_options(index)) {
        PreventInTransactionBlock(call.context == PROCESS_UTILITY_TOPLEVEL, "DROP INDEX CONCURRENTLY");
        plain.statement = static_cast<PlannedStmt*>(copyObjectImpl(call.statement));
        castNode(DropStmt, plain.statement->utilityStmt)->concurrent = false;
    }
    plain.run();
}

} // namespace mssql_locks
