#include "mssql_locks/api/resource_value.hpp"

#include "mssql_locks/api/arguments.hpp"
#include "mssql_locks/backend/catalog.hpp"

extern "C" {
#include "common/hashfn.h"
}

namespace mssql_locks {

namespace {

constexpr int kLongestDescription = 256;

// The stored form, which the label follows. It has no padding, so equal values have equal bytes.
struct StoredResource {
    std::uint64_t entity;
    std::uint64_t detail;
    BlockNumber page;
    std::uint16_t type;
    std::uint16_t subtype;
};
static_assert(std::has_unique_object_representations_v<StoredResource>);

[[noreturn]] void refuse_relation(Oid relation, const char* problem, const char* hint) {
    ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("\"%s\" %s", get_rel_name(relation), problem),
            errhint("%s", hint));
}

char kind_of(Oid relation) {
    const char kind = get_rel_relkind(relation);
    if (kind == '\0')
        raise_missing_relation(relation);
    return kind;
}

bool is_index(char kind) {
    return kind == RELKIND_INDEX || kind == RELKIND_PARTITIONED_INDEX;
}

HobtId hobt_of_btree(Oid index) {
    ListCell* cell = nullptr;
    foreach (cell, btree_hobts_of(IndexGetRelation(index, false))) {
        if (const auto* candidate = static_cast<IndexHobt*>(lfirst(cell)); candidate->index == index)
            return candidate->hobt;
    }
    refuse_relation(index, "is not a B-tree index", "Only B-tree indexes have locks of their own.");
}

HobtId hobt_named_by(Oid relation) {
    const char kind = kind_of(relation);
    if (kind == RELKIND_PARTITIONED_TABLE || kind == RELKIND_PARTITIONED_INDEX)
        refuse_relation(relation, "is partitioned", "Name one of its partitions.");
    if (kind == RELKIND_INDEX)
        return hobt_of_btree(relation);
    if (kind != RELKIND_RELATION && kind != RELKIND_MATVIEW)
        refuse_relation(relation, "is not a table or index", "Only tables and their indexes have pages and rows.");
    return row_hobt_of(relation);
}

ResourceValue relation_resource(ResourceType type, int64 entity, Subtype subtype) {
    if (type == ResourceType::Object && entity <= PG_UINT32_MAX)
        return object_resource(static_cast<Oid>(entity), subtype);
    const auto hobt = static_cast<HobtId>(entity);
    const Oid table = relation_of_hobt(hobt);
    if (type == ResourceType::Hobt && get_rel_relkind(table) != '\0') {
        const Oid index = index_of_hobt(hobt);
        if (const ResourceValue value = hobt_resource(OidIsValid(index) ? index : table, subtype);
            value.id.entity == hobt)
            return value;
    }
    ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
            errmsg("there is no %s with entity_id " INT64_FORMAT, resource_type_name(type), entity),
            errhint("Pass an object_id or hobt_id from sys.partitions."));
}

} // namespace

Datum resource_datum(const ResourceValue& value) {
    const StoredResource stored{value.id.entity, value.id.detail, value.page, static_cast<std::uint16_t>(value.id.type),
                                value.id.subtype};
    const std::size_t size = VARHDRSZ + sizeof(stored) + value.label.size();
    auto* result = static_cast<varlena*>(palloc(size));
    SET_VARSIZE(result, size);
    memcpy(VARDATA(result), &stored, sizeof(stored));
    value.label.copy(VARDATA(result) + sizeof(stored), value.label.size());
    return PointerGetDatum(result);
}

ResourceValue resource_of(Datum datum) {
    const std::string_view bytes = view_of(datum);
    StoredResource stored{};
    memcpy(&stored, bytes.data(), sizeof(stored));
    return {{stored.entity, stored.detail, MyDatabaseId, static_cast<ResourceType>(stored.type),
             static_cast<Subtype>(stored.subtype)},
            stored.page,
            bytes.substr(sizeof(stored))};
}

ResourceValue object_resource(Oid relation, Subtype subtype) {
    const Oid table = is_index(kind_of(relation)) ? IndexGetRelation(relation, false) : relation;
    return {{root_table_of(table), 0, MyDatabaseId, ResourceType::Object, subtype}};
}

ResourceValue hobt_resource(Oid relation, Subtype subtype) {
    return {{hobt_named_by(relation), 0, MyDatabaseId, ResourceType::Hobt, subtype}};
}

ResourceValue page_resource(Oid relation, int64 page) {
    if (page < 0 || page > MaxBlockNumber)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                errmsg("page number " INT64_FORMAT " is out of range", page),
                errhint("Pages are numbered from 0 to %u.", MaxBlockNumber));
    return {{hobt_named_by(relation), static_cast<std::uint64_t>(page), MyDatabaseId, ResourceType::Page}};
}

ResourceValue rid_resource(Oid table, ItemPointerData row) {
    const BlockNumber page = ItemPointerGetBlockNumberNoCheck(&row);
    const OffsetNumber offset = ItemPointerGetOffsetNumberNoCheck(&row);
    if (is_index(kind_of(table)))
        refuse_relation(table, "is an index", "The rows of an index are named by sys.key_resource().");
    if (page == InvalidBlockNumber || !OffsetNumberIsValid(offset))
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("(%u,%u) is not a valid row id", page, offset),
                errhint("Pass a row's ctid."));
    return {{hobt_named_by(table), make_rid(page, offset), MyDatabaseId, ResourceType::Rid}, page};
}

ResourceValue key_resource(Oid relation, std::uint64_t identity, BlockNumber page) {
    return {{hobt_named_by(index_named_by(relation)), identity, MyDatabaseId, ResourceType::Key}, page};
}

ResourceValue named_resource(ResourceType type, Subtype subtype, std::string_view description, int64 entity) {
    const char* name = resource_type_name(type);
    if (is_row_or_page(type) || type == ResourceType::Application)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                errmsg("a resource of type %s cannot be named in this way", name),
                errhint("Use sys.page_resource(), sys.rid_resource(), sys.key_resource() or sys.sp_getapplock()."));
    if (entity < 0 || first_characters(description, kLongestDescription).size() < description.size())
        ereport(
            ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("invalid name for a resource of type %s", name),
            errhint("The description has at most %d characters, and entity_id is not negative.", kLongestDescription));

    // Anything more would make a second resource that looks like the real one and blocks nobody.
    const bool is_relation = type == ResourceType::Object || type == ResourceType::Hobt;
    if (is_relation ? !description.empty() : type == ResourceType::Database && (!description.empty() || entity != 0))
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                errmsg("a resource of type %s has no description%s", name, is_relation ? "" : " and no entity_id"),
                errhint("Leave the argument out."));
    if (is_relation)
        return relation_resource(type, entity, subtype);

    const std::uint64_t hash = description.empty()
                                   ? 0
                                   : hash_bytes_extended(reinterpret_cast<const unsigned char*>(description.data()),
                                                         static_cast<int>(description.size()), 0);
    return {{static_cast<std::uint64_t>(entity), hash, MyDatabaseId, type, subtype}, kNoPage, description};
}

Oid index_named_by(Oid relation) {
    if (is_index(kind_of(relation))) {
        hobt_of_btree(relation);
        return relation;
    }
    const Oid primary = primary_key_of(relation);
    if (!OidIsValid(primary))
        refuse_relation(relation, "has no primary key", "Name one of its B-tree indexes, or use sys.rid_resource().");
    return primary;
}

ResourceType resource_type_named(std::string_view name) {
    const std::optional<ResourceType> type = parse_resource_type(name);
    if (!type)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                errmsg("unrecognized resource type \"%s\"", excerpt(name)),
                errhint("The types are DATABASE, FILE, OBJECT, PAGE, KEY, EXTENT, RID, APPLICATION, METADATA, HOBT and "
                        "ALLOCATION_UNIT."));
    return *type;
}

Subtype subtype_named(ResourceType type, std::string_view name) {
    const std::optional<Subtype> subtype = parse_subtype(type, name);
    if (!subtype)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                errmsg("resource type %s has no subtype \"%s\"", resource_type_name(type), excerpt(name)),
                errhint("The subtypes are those of SQL Server's sys.dm_tran_locks."));
    return *subtype;
}

SQL_FUNCTION(object_resource) {
    return resource_datum(object_resource(relation_argument(fcinfo, 0)));
}

SQL_FUNCTION(hobt_resource) {
    return resource_datum(hobt_resource(relation_argument(fcinfo, 0)));
}

SQL_FUNCTION(page_resource) {
    const Oid relation = relation_argument(fcinfo, 0);
    return resource_datum(page_resource(relation, DatumGetInt64(required_argument(fcinfo, 1, "page"))));
}

SQL_FUNCTION(rid_resource) {
    const Oid table = relation_argument(fcinfo, 0);
    const auto* row = reinterpret_cast<ItemPointer>(DatumGetPointer(required_argument(fcinfo, 1, "row id")));
    return resource_datum(rid_resource(table, *row));
}

SQL_FUNCTION(end_key_resource) {
    return resource_datum(key_resource(relation_argument(fcinfo, 0), kEndKey, kNoPage));
}

SQL_FUNCTION(resource) {
    const ResourceType type = resource_type_named(text_argument(fcinfo, 0, "resource type"));
    const std::string_view description = text_argument(fcinfo, 1, "description");
    const int64 entity = DatumGetInt64(required_argument(fcinfo, 2, "entity_id"));
    const Subtype subtype = subtype_named(type, text_argument(fcinfo, 3, "subtype"));
    return resource_datum(named_resource(type, subtype, description, entity));
}

} // namespace mssql_locks
