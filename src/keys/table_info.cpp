#include "mssql_locks/keys/table_info.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/keys/owner_code.hpp"

extern "C" {
#include "catalog/pg_opfamily.h"
#include "common/hashfn.h"
#include "optimizer/optimizer.h"
#include "utils/typcache.h"
}

namespace mssql_locks {

namespace {

struct CacheEntry {
    Oid table;
    bool is_enabled;
    TableInfo* info; // built on first use, in a memory context of its own
};

HTAB* cache = nullptr;

// Each statement asks about its tables several times.
std::array<CacheEntry*, 32> recent{};

CacheEntry*& recent_place_of(Oid table) {
    return recent[murmurhash32(table) % recent.size()];
}

// Reading the catalogs can itself bring news that outdates what has been read.
std::uint64_t invalidations = 0;

// A running statement may still be using it.
void retire(TableInfo* info) {
    if (info == nullptr)
        return;
    if (TopTransactionContext != nullptr)
        MemoryContextSetParent(GetMemoryChunkContext(info), TopTransactionContext);
    else
        MemoryContextDelete(GetMemoryChunkContext(info));
}

void forget(Oid table) {
    recent_place_of(table) = nullptr;
    if (auto* entry = static_cast<CacheEntry*>(hash_search(cache, &table, HASH_REMOVE, nullptr)))
        retire(entry->info);
}

// Good until invalidations are next accepted.
CacheEntry& cache_entry(Oid table) {
    if (CacheEntry* entry = recent_place_of(table); likely(entry != nullptr && entry->table == table))
        return *entry;
    if (unlikely(cache == nullptr)) {
        HASHCTL control{};
        control.keysize = sizeof(Oid);
        control.entrysize = sizeof(CacheEntry);
        cache = hash_create("mssql_locks tables", 64, &control, HASH_ELEM | HASH_BLOBS);
    }
    auto* entry = static_cast<CacheEntry*>(hash_search(cache, &table, HASH_FIND, nullptr));
    while (entry == nullptr) {
        const std::uint64_t before = invalidations;
        const bool is_enabled = find_guard_trigger(table).has_value();
        if (invalidations == before) {
            entry = static_cast<CacheEntry*>(hash_search(cache, &table, HASH_ENTER, nullptr));
            *entry = {table, is_enabled, nullptr};
        }
    }
    recent_place_of(table) = entry;
    return *entry;
}

bool has_equal_images(Relation index, int position) {
    const Oid type = index->rd_opcintype[position];
    const Oid function = get_opfamily_proc(index->rd_opfamily[position], type, type, BTEQUALIMAGE_PROC);
    return OidIsValid(function) &&
           DatumGetBool(OidFunctionCall1Coll(function, index->rd_indcollation[position], ObjectIdGetDatum(type)));
}

ColumnHash choose_hash(Relation index, int position, KeyColumn& column) {
    const Oid family = index->rd_opfamily[position];
    const Oid input_type = index->rd_opcintype[position];
    if (family == INTEGER_BTREE_FAM_OID)
        return input_type == INT2OID ? ColumnHash::Int2 : input_type == INT4OID ? ColumnHash::Int4 : ColumnHash::Int8;
    // PostgreSQL's hashes fold a timestamp into 32 bits, and give a number and its negative the same value.
    if (column.by_value && column.equal_images)
        return ColumnHash::Image;
    if (index_getprocid(index, static_cast<AttrNumber>(position + 1), BTORDER_PROC) == F_NUMERIC_CMP)
        return ColumnHash::Numeric;

    // The type cache knows whether the elements of an array, record or range can be hashed.
    const Oid equality = get_opfamily_member(family, input_type, input_type, BTEqualStrategyNumber);
    const TypeCacheEntry* type =
        lookup_type_cache(column.type, TYPECACHE_EQ_OPR | TYPECACHE_HASH_PROC | TYPECACHE_HASH_EXTENDED_PROC);
    const bool is_extended = OidIsValid(type->hash_extended_proc);
    if (type->eq_opr == equality && OidIsValid(type->hash_proc)) {
        fmgr_info(is_extended ? type->hash_extended_proc : type->hash_proc, &column.hash);
        return is_extended ? ColumnHash::Extended : ColumnHash::Standard;
    }
    RegProcedure function = InvalidOid;
    if (type->eq_opr != equality && !IsPolymorphicType(input_type) && input_type != RECORDOID &&
        get_op_hash_functions(equality, &function, nullptr)) {
        fmgr_info(function, &column.hash);
        return ColumnHash::Standard;
    }
    return column.equal_images ? ColumnHash::Image : ColumnHash::Constant;
}

void describe_columns(Relation table, Relation index, IndexDefinition& definition) {
    definition.columns = allocate_array<KeyColumn>(definition.key_count);
    int expressions_seen = 0;
    for (int position = 0; position < IndexRelationGetNumberOfAttributes(index); ++position) {
        const AttrNumber attribute = index->rd_index->indkey.values[position];
        if (attribute != 0)
            definition.attributes =
                bms_add_member(definition.attributes, attribute - FirstLowInvalidHeapAttributeNumber);
        if (position >= definition.key_count) {
            definition.included_attributes = bms_add_member(definition.included_attributes, attribute);
            continue;
        }
        KeyColumn& column = definition.columns[position];
        column.attribute = attribute;
        column.type = attribute != 0
                          ? TupleDescAttr(RelationGetDescr(table), attribute - 1)->atttypid
                          : exprType(static_cast<Node*>(list_nth(definition.expressions, expressions_seen++)));
        get_typlenbyval(column.type, &column.length, &column.by_value);
        column.collation = index->rd_indcollation[position];
        column.equal_images = has_equal_images(index, position);
        column.hash_kind = choose_hash(index, position, column);
        fmgr_info(index_getprocid(index, static_cast<AttrNumber>(position + 1), BTORDER_PROC), &column.compare);
    }
}

// One that is being dropped concurrently may have left the list already.
IndexHobt role_of(Relation index, const List* btrees) {
    ListCell* cell = nullptr;
    foreach (cell, btrees) {
        if (const auto* btree = static_cast<IndexHobt*>(lfirst(cell)); btree->index == RelationGetRelid(index))
            return *btree;
    }
    return {RelationGetRelid(index), hobt_of_definition(index->rd_indextuple), false, false, {}};
}

void describe_index(Relation table, Relation index, const IndexHobt& role, IndexDefinition& definition) {
    definition.oid = role.index;
    definition.hobt = role.hobt;
    definition.allows = role.allows;
    definition.topic = index_topic(MyDatabaseId, definition.hobt);
    definition.key_count = IndexRelationGetNumberOfKeyAttributes(index);
    definition.expressions = RelationGetIndexExpressions(index);
    definition.predicate = RelationGetIndexPredicate(index);
    pull_varattnos(reinterpret_cast<Node*>(definition.expressions), 1, &definition.attributes);
    pull_varattnos(reinterpret_cast<Node*>(definition.predicate), 1, &definition.attributes);
    definition.is_primary = role.is_clustered;
    definition.is_primary_key = role.is_primary_key;
    definition.may_become_clustered = role.may_become_clustered;
    definition.is_unique = index->rd_index->indisunique;
    definition.is_immediate = index->rd_index->indimmediate;
    definition.nulls_are_distinct = !index->rd_index->indnullsnotdistinct;
    definition.was_ready = index->rd_index->indisready;
    describe_columns(table, index, definition);
    definition.has_one_row_a_key =
        definition.is_unique &&
        std::all_of(definition.columns, definition.columns + definition.key_count, [table](const KeyColumn& column) {
            return column.attribute != 0 && compat::is_never_null(RelationGetDescr(table), column.attribute);
        });
    definition.has_user_expressions =
        has_user_code(reinterpret_cast<Node*>(list_make2(definition.expressions, definition.predicate)));
    definition.has_user_code =
        definition.has_user_expressions ||
        std::any_of(definition.columns, definition.columns + definition.key_count,
                    [](const KeyColumn& column) { return column.compare.fn_oid >= FirstNormalObjectId; });
}

// Under the transaction's memory until it is whole.
TableInfo* build_table_info(Relation table) {
    MemoryContext outer =
        MemoryContextSwitchTo(AllocSetContextCreate(TopTransactionContext, "mssql_locks table", ALLOCSET_SMALL_SIZES));
    auto* info = make_in_context<TableInfo>();
    info->oid = RelationGetRelid(table);
    info->root = root_table_of(info->oid);
    info->descriptor = CreateTupleDescCopyConstr(RelationGetDescr(table));
    if (const std::optional<GuardTrigger> guard = find_guard_trigger(info->oid))
        info->options = guard->options;

    const List* indexes = table->rd_rel->relkind == RELKIND_PARTITIONED_TABLE ? NIL : RelationGetIndexList(table);
    info->indexes = allocate_array<IndexDefinition>(list_length(indexes));
    const List* btrees = btree_hobts_of(info->oid);
    const IndexDefinition* primary_key = nullptr;
    ListCell* cell = nullptr;
    foreach (cell, indexes) {
        Relation index = index_open(lfirst_oid(cell), AccessShareLock);
        if (index->rd_rel->relam == BTREE_AM_OID) {
            IndexDefinition& definition = info->indexes[info->index_count++];
            describe_index(table, index, role_of(index, btrees), definition);
            if (definition.is_primary)
                info->primary = &definition;
            if (definition.is_primary_key)
                primary_key = &definition;
        }
        index_close(index, AccessShareLock);
    }
    // Another unique index would not do, since one can come and go beside the table's users.
    info->uniquifier = info->primary != nullptr && info->row_key() == nullptr ? primary_key : nullptr;
    info->row_hobt = info->primary != nullptr ? info->primary->hobt : make_hobt_id(info->oid, kHeapStructure);
    MemoryContextSwitchTo(outer);
    return info;
}

} // namespace

// The table's cache entry need not hear of it.
bool IndexDefinition::has_become_ready() const {
    HeapTuple row = SearchSysCache1(INDEXRELID, ObjectIdGetDatum(oid));
    if (!HeapTupleIsValid(row))
        return false;
    const bool is_ready = reinterpret_cast<Form_pg_index>(GETSTRUCT(row))->indisready;
    ReleaseSysCache(row);
    return is_ready;
}

const IndexDefinition* TableInfo::find_index(Oid index) const {
    const auto* found = std::find_if(begin(), end(), [index](const IndexDefinition& it) { return it.oid == index; });
    return found == end() ? nullptr : found;
}

void forget_table_info(Oid table) {
    ++invalidations;
    if (cache == nullptr)
        return;
    if (OidIsValid(table)) {
        forget(table);
        return;
    }
    HASH_SEQ_STATUS scan;
    hash_seq_init(&scan, cache);
    while (const auto* entry = static_cast<CacheEntry*>(hash_seq_search(&scan)))
        forget(entry->table);
}

const TableInfo& table_info(Relation table) {
    for (;;) {
        if (const TableInfo* known = cache_entry(RelationGetRelid(table)).info)
            return *known;
        const std::uint64_t before = invalidations;
        TableInfo* info = build_table_info(table);
        if (invalidations == before) {
            MemoryContextSetParent(GetMemoryChunkContext(info), CacheMemoryContext);
            cache_entry(info->oid).info = info;
        }
    }
}

bool is_locking_enabled(Oid table) {
    return table >= FirstNormalObjectId && cache_entry(table).is_enabled;
}

bool is_locking_enabled(Relation table) {
    return table->rd_rel->relhastriggers && is_locking_enabled(RelationGetRelid(table));
}

void require_heap_storage(Relation table) {
    if (table->rd_amhandler != F_HEAP_TABLEAM_HANDLER)
        ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("cannot lock the rows of \"%s\"", RelationGetRelationName(table)),
                errdetail("Only tables that use the heap access method are supported."));
}

} // namespace mssql_locks
