#include "mssql_locks/backend/catalog.hpp"

#include "mssql_locks/backend/catalog_scan.hpp"
#include "mssql_locks/backend/fence.hpp"

extern "C" {
#include "catalog/pg_constraint.h"
#include "catalog/pg_language.h"
#include "common/hashfn.h"
}

namespace mssql_locks {

namespace {

bool guard_function_is_known = false;
Oid known_guard_function = InvalidOid;

// By name and language, so that a user's function cannot pass for it. Needs no privilege on the schema.
Oid look_up_guard_function() {
    HeapTuple row = SearchSysCache3(PROCNAMEARGSNSP, CStringGetDatum(kGuardFunctionName),
                                    PointerGetDatum(buildoidvector(nullptr, 0)),
                                    ObjectIdGetDatum(get_namespace_oid(kSchemaName, true)));
    if (!HeapTupleIsValid(row))
        return InvalidOid;
    const auto* function = reinterpret_cast<Form_pg_proc>(GETSTRUCT(row));
    const Oid oid = function->prolang == ClanguageId ? function->oid : InvalidOid;
    ReleaseSysCache(row);
    return oid;
}

Oid oid_column_of(int cache, Oid object, AttrNumber column) {
    HeapTuple row = SearchSysCache1(cache, ObjectIdGetDatum(object));
    if (!HeapTupleIsValid(row))
        return InvalidOid;
    bool is_null = false;
    const Oid value = DatumGetObjectId(SysCacheGetAttr(cache, row, column, &is_null));
    ReleaseSysCache(row);
    return value;
}

LockingOptions options_of_trigger(HeapTuple row, TupleDesc descriptor) {
    bool is_null = false;
    const char* argument =
        VARDATA_ANY(DatumGetByteaPP(heap_getattr(row, Anum_pg_trigger_tgargs, descriptor, &is_null)));
    List* arguments = NIL;
    for (int left = reinterpret_cast<Form_pg_trigger>(GETSTRUCT(row))->tgnargs; left > 0; --left) {
        arguments = lappend(arguments, makeString(pstrdup(argument)));
        argument += strlen(argument) + 1;
    }
    return parse_guard_arguments(arguments).value_or(LockingOptions{});
}

// Of a partition, or of a partition's index.
Oid parent_of(Oid relation, Snapshot snapshot = nullptr) {
    Oid parent = InvalidOid;
    scan_catalog(
        InheritsRelationId, InheritsRelidSeqnoIndexId, Anum_pg_inherits_inhrelid, relation,
        [&](HeapTuple row, TupleDesc) { parent = reinterpret_cast<Form_pg_inherits>(GETSTRUCT(row))->inhparent; },
        snapshot);
    return parent;
}

const IndexOptions* find_options(const LockingOptions& options, const FormData_pg_index& index, Snapshot snapshot) {
    Oid top = index.indexrelid;
    for (Oid parent = parent_of(top, snapshot); OidIsValid(parent); parent = parent_of(top, snapshot))
        top = parent;
    if (get_rel_relispartition(top == index.indexrelid ? index.indrelid : IndexGetRelation(top, true)))
        return nullptr;
    const IndexOptions* found = nullptr;
    scan_catalog(
        RelationRelationId, ClassOidIndexId, Anum_pg_class_oid, top,
        [&](HeapTuple row, TupleDesc) {
            found = options.of_index(NameStr(reinterpret_cast<Form_pg_class>(GETSTRUCT(row))->relname));
        },
        snapshot);
    return found;
}

// A guard that was written by hand could name any index.
bool can_hold_rows(HeapTuple pg_index_row) {
    return reinterpret_cast<Form_pg_index>(GETSTRUCT(pg_index_row))->indisvalid &&
           heap_attisnull(pg_index_row, Anum_pg_index_indpred, nullptr) &&
           heap_attisnull(pg_index_row, Anum_pg_index_indexprs, nullptr);
}

uint64 hash_more(uint64 hash, const void* bytes, std::size_t length) {
    return hash_bytes_extended(static_cast<const unsigned char*>(bytes), static_cast<int>(length), hash);
}

// Reading and writing the tree blanks its token positions, which a rebuilt index does not keep.
uint64 hash_expression_column(uint64 hash, HeapTuple row, AttrNumber column) {
    bool is_null = false;
    const Datum stored = SysCacheGetAttr(INDEXRELID, row, column, &is_null);
    const char* tree = is_null ? "" : nodeToString(stringToNode(TextDatumGetCString(stored)));
    return hash_more(hash, tree, strlen(tree));
}

uint64 hash_vector_column(uint64 hash, HeapTuple row, AttrNumber column) {
    bool is_null = false;
    const varlena* vector = PG_DETOAST_DATUM(SysCacheGetAttr(INDEXRELID, row, column, &is_null));
    return hash_more(hash, VARDATA(vector), VARSIZE(vector) - VARHDRSZ);
}

bool is_btree(Oid index) {
    HeapTuple row = SearchSysCache1(RELOID, ObjectIdGetDatum(index));
    if (!HeapTupleIsValid(row))
        return false;
    const bool result = reinterpret_cast<Form_pg_class>(GETSTRUCT(row))->relam == BTREE_AM_OID;
    ReleaseSysCache(row);
    return result;
}

} // namespace

void forget_guard_function() {
    guard_function_is_known = false;
}

Oid guard_function() {
    if (unlikely(!guard_function_is_known)) {
        known_guard_function = look_up_guard_function();
        guard_function_is_known = true;
    }
    return known_guard_function;
}

Oid own_function(const char* name, std::initializer_list<Oid> arguments) {
    return GetSysCacheOid3(PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum(name),
                           PointerGetDatum(buildoidvector(arguments.begin(), static_cast<int>(arguments.size()))),
                           ObjectIdGetDatum(get_func_namespace(guard_function())));
}

std::optional<GuardTrigger> find_guard_trigger(Oid table) {
    std::optional<GuardTrigger> found;
    const Oid guard = guard_function();
    if (!OidIsValid(guard))
        return found;
    scan_catalog(TriggerRelationId, TriggerRelidNameIndexId, Anum_pg_trigger_tgrelid, table,
                 [&](HeapTuple row, TupleDesc descriptor) {
                     const auto* trigger = reinterpret_cast<Form_pg_trigger>(GETSTRUCT(row));
                     if (trigger->tgfoid == guard)
                         found = GuardTrigger{trigger->oid, trigger->tgname, trigger->tgenabled == TRIGGER_FIRES_ALWAYS,
                                              options_of_trigger(row, descriptor)};
                 });
    return found;
}

// PostgreSQL's own functions stop at a partition whose detachment is pending, which older readers still see.
Oid root_table_of(Oid table) {
    while (get_rel_relispartition(table)) {
        const Oid parent = parent_of(table);
        if (!OidIsValid(parent))
            break;
        table = parent;
    }
    return table;
}

Oid parent_table_of(Oid partition) {
    return parent_of(partition);
}

List* table_and_descendants(Oid table) {
    List* found = list_make1_oid(table);
    const auto add_child = [&](HeapTuple row, TupleDesc) {
        const Oid child = reinterpret_cast<Form_pg_inherits>(GETSTRUCT(row))->inhrelid;
        // Only a partition is sure to have one parent.
        found = get_rel_relispartition(child) ? lappend_oid(found, child) : list_append_unique_oid(found, child);
    };
    for (int i = 0; i < list_length(found); ++i)
        scan_catalog(InheritsRelationId, InheritsParentIndexId, Anum_pg_inherits_inhparent, list_nth_oid(found, i),
                     add_child);
    return found;
}

List* tables_referenced_by(Oid table) {
    List* found = NIL;
    scan_catalog(ConstraintRelationId, ConstraintRelidTypidNameIndexId, Anum_pg_constraint_conrelid, table,
                 [&](HeapTuple row, TupleDesc) {
                     if (const auto* key = reinterpret_cast<Form_pg_constraint>(GETSTRUCT(row));
                         key->contype == CONSTRAINT_FOREIGN && !OidIsValid(key->conparentid))
                         found = list_append_unique_oid(found, key->confrelid);
                 });
    return found;
}

Oid owner_of_table(Oid table) {
    return oid_column_of(RELOID, table, Anum_pg_class_relowner);
}

Oid owner_of_schema(Oid schema) {
    return oid_column_of(NAMESPACEOID, schema, Anum_pg_namespace_nspowner);
}

HobtId row_hobt_of(Oid table) {
    const HobtId clustered = make_hobt_id(table, kClusteredStructure);
    return OidIsValid(index_of_hobt(clustered)) ? clustered : make_hobt_id(table, kHeapStructure);
}

HobtId hobt_of_definition(HeapTuple pg_index_row) {
    const auto* index = reinterpret_cast<Form_pg_index>(GETSTRUCT(pg_index_row));
    uint64 hash = (index->indisunique ? 1 : 0) + (index->indnullsnotdistinct ? 2 : 0);
    for (const AttrNumber column :
         {Anum_pg_index_indkey, Anum_pg_index_indcollation, Anum_pg_index_indclass, Anum_pg_index_indoption})
        hash = hash_vector_column(hash, pg_index_row, column);
    for (const AttrNumber column : {Anum_pg_index_indexprs, Anum_pg_index_indpred})
        hash = hash_expression_column(hash, pg_index_row, column);
    return make_hobt_id(index->indrelid, kClusteredStructure + 1 + hash % (kStructureMask - kClusteredStructure));
}

// REINDEX CONCURRENTLY passes a name and a parent from one index to another beside us. In one snapshot, exactly one of
// the two has them.
List* btree_hobts_of(Oid table) {
    const std::optional<GuardTrigger> guard = find_guard_trigger(table);
    const LockingOptions options = guard ? guard->options : LockingOptions{};
    Snapshot snapshot = RegisterSnapshot(GetCatalogSnapshot(InheritsRelationId));
    List* hobts = NIL;
    List* unfinished = NIL;
    IndexHobt* clustered = nullptr;
    const auto add = [&](HeapTuple row, TupleDesc) {
        const auto* index = reinterpret_cast<Form_pg_index>(GETSTRUCT(row));
        if (!index->indislive || !is_btree(index->indexrelid))
            return;
        const IndexOptions* own = options.indexes != NIL ? find_options(options, *index, snapshot) : nullptr;
        auto* btree = make_in_context<IndexHobt>(index->indexrelid, hobt_of_definition(row), index->indisprimary, false,
                                                 own != nullptr ? own->allows : Granularities{});
        if (own != nullptr ? own->is_clustered && can_hold_rows(row) : index->indisprimary && clustered == nullptr)
            clustered = btree;
        hobts = lappend(hobts, btree);
        if (!index->indisvalid)
            unfinished = lappend(unfinished, btree);
    };
    scan_catalog(IndexRelationId, IndexIndrelidIndexId, Anum_pg_index_indrelid, table, add, snapshot);
    UnregisterSnapshot(snapshot);
    if (clustered != nullptr) {
        ListCell* cell = nullptr;
        foreach (cell, unfinished) {
            auto* btree = static_cast<IndexHobt*>(lfirst(cell));
            btree->may_become_clustered = btree != clustered && btree->hobt == clustered->hobt;
        }
        clustered->is_clustered = true;
        clustered->hobt = make_hobt_id(table, kClusteredStructure);
    }
    list_sort(hobts, [](const ListCell* a, const ListCell* b) {
        return static_cast<IndexHobt*>(lfirst(a))->index < static_cast<IndexHobt*>(lfirst(b))->index ? -1 : 1;
    });
    return hobts;
}

Oid primary_key_of(Oid table) {
    ListCell* cell = nullptr;
    foreach (cell, btree_hobts_of(table)) {
        if (const auto* candidate = static_cast<IndexHobt*>(lfirst(cell)); candidate->is_primary_key)
            return candidate->index;
    }
    return InvalidOid;
}

Oid index_of_hobt(HobtId hobt) {
    ListCell* cell = nullptr;
    foreach (cell, btree_hobts_of(relation_of_hobt(hobt))) {
        if (const auto* candidate = static_cast<IndexHobt*>(lfirst(cell)); candidate->hobt == hobt)
            return candidate->index;
    }
    return InvalidOid;
}

Oid table_of_resource(const ResourceId& resource) {
    if (resource.type == ResourceType::Object)
        return static_cast<Oid>(resource.entity);
    return belongs_to_hobt(resource.type) ? relation_of_hobt(resource.entity) : InvalidOid;
}

} // namespace mssql_locks
