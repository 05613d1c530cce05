// The helpers that a lock query calls for each of its rows. Written in SQL, they would cost far more than the listing.
#include "mssql_locks/backend/catalog_scan.hpp"
#include "mssql_locks/backend/sql_function.hpp"

extern "C" {
#include "catalog/pg_constraint.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_trigger.h"
#include "commands/dbcommands.h"
}

namespace mssql_locks {

namespace {

struct NamedObject {
    NameData name;
    Oid schema;
};

template <class Form>
std::optional<NamedObject> find_cached(int cache, Oid object, NameData Form::*name, Oid Form::*schema) {
    HeapTuple row = SearchSysCache1(cache, ObjectIdGetDatum(object));
    if (!HeapTupleIsValid(row))
        return std::nullopt;
    const auto* form = reinterpret_cast<const Form*>(GETSTRUCT(row));
    const NamedObject found{form->*name, form->*schema};
    ReleaseSysCache(row);
    return found;
}

std::optional<NamedObject> find_trigger(Oid object) {
    std::optional<NamedObject> found;
    scan_catalog(TriggerRelationId, TriggerOidIndexId, Anum_pg_trigger_oid, object, [&](HeapTuple row, TupleDesc) {
        const auto* trigger = reinterpret_cast<Form_pg_trigger>(GETSTRUCT(row));
        found = NamedObject{trigger->tgname, get_rel_namespace(trigger->tgrelid)};
    });
    return found;
}

// Scripts pass any resource_associated_entity_id, so a hobt_id gives nothing and no error.
std::optional<NamedObject> find_object(int64 id, int64 database) {
    if (database != MyDatabaseId || id <= 0 || id > OID_MAX)
        return std::nullopt;
    const auto object = static_cast<Oid>(id);
    auto found = find_cached(RELOID, object, &FormData_pg_class::relname, &FormData_pg_class::relnamespace);
    if (found || object < FirstNormalObjectId)
        return found;
    found = find_cached(PROCOID, object, &FormData_pg_proc::proname, &FormData_pg_proc::pronamespace);
    if (!found)
        found = find_cached(CONSTROID, object, &FormData_pg_constraint::conname, &FormData_pg_constraint::connamespace);
    return found ? found : find_trigger(object);
}

} // namespace

SQL_FUNCTION(db_id) {
    const char* name = text_to_cstring(PG_GETARG_TEXT_PP(0));
    // Only the look-up by number is cached.
    const char* own_name = get_database_name(MyDatabaseId);
    const Oid database =
        own_name != nullptr && strcmp(name, own_name) == 0 ? MyDatabaseId : get_database_oid(name, true);
    if (!OidIsValid(database))
        PG_RETURN_NULL();
    PG_RETURN_INT64(database);
}

SQL_FUNCTION(object_name) {
    const std::optional<NamedObject> object = find_object(PG_GETARG_INT64(0), PG_GETARG_INT64(1));
    if (!object)
        PG_RETURN_NULL();
    return text_datum(NameStr(object->name));
}

SQL_FUNCTION(object_schema_name) {
    const std::optional<NamedObject> object = find_object(PG_GETARG_INT64(0), PG_GETARG_INT64(1));
    const char* schema = object ? get_namespace_name(object->schema) : nullptr;
    if (schema == nullptr)
        PG_RETURN_NULL();
    return text_datum(schema);
}

} // namespace mssql_locks
