// Opting tables in and out, their indexes' options, and the trigger function that marks them.
#include "mssql_locks/api/arguments.hpp"
#include "mssql_locks/backend/row_writer.hpp"
#include "mssql_locks/backend/shared_memory.hpp"
#include "mssql_locks/schema/enabling.hpp"
#include "mssql_locks/schema/index_options.hpp"
#include "mssql_locks/writes/interception.hpp"

namespace mssql_locks {

namespace {

Escalation escalation_argument(FunctionCallInfo call, int position) {
    const std::string_view name = text_argument(call, position, "lock_escalation");
    const std::optional<Escalation> escalation = parse_escalation(name);
    if (!escalation)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                errmsg("unrecognized lock_escalation \"%s\"", excerpt(name)), errhint("Use TABLE, AUTO or DISABLE."));
    return *escalation;
}

} // namespace

SQL_FUNCTION(enable_locking) {
    require_preload();
    const Oid table = relation_argument(fcinfo, 0);
    const Escalation escalation = escalation_argument(fcinfo, 1);
    enable_locking(table, {escalation, DatumGetBool(required_argument(fcinfo, 2, "table_lock_on_bulk_load"))},
                   IndexOptionsAre::Kept);
    PG_RETURN_VOID();
}

SQL_FUNCTION(enable_locking_in_schema) {
    require_preload();
    const Oid schema = DatumGetObjectId(required_argument(fcinfo, 0, "schema"));
    if (!SearchSysCacheExists1(NAMESPACEOID, ObjectIdGetDatum(schema)))
        ereport(ERROR, errcode(ERRCODE_UNDEFINED_SCHEMA), errmsg("schema with OID %u does not exist", schema));
    PG_RETURN_INT64(enable_locking_in_schema(schema, {escalation_argument(fcinfo, 1)}));
}

// It works without the preloaded library, so that tables can be made writable again.
SQL_FUNCTION(disable_locking) {
    disable_locking(relation_argument(fcinfo, 0));
    PG_RETURN_VOID();
}

SQL_FUNCTION(locking_options) {
    RowWriter rows(fcinfo);
    if (const std::optional<GuardTrigger> guard = find_guard_trigger(PG_GETARG_OID(0)))
        rows.begin_row()
            .text(escalation_name(guard->options.escalation))
            .datum(BoolGetDatum(guard->options.table_lock_on_bulk_load))
            .end_row();
    return 0;
}

SQL_FUNCTION(set_index_options) {
    require_preload();
    const auto choice = [fcinfo](int position) {
        return PG_ARGISNULL(position) ? std::nullopt : std::optional(PG_GETARG_BOOL(position));
    };
    set_index_options(relation_argument(fcinfo, 0), {choice(1), choice(2), choice(3)});
    PG_RETURN_VOID();
}

SQL_FUNCTION(index_options) {
    RowWriter rows(fcinfo);
    ListCell* cell = nullptr;
    foreach (cell, btree_hobts_of(PG_GETARG_OID(0))) {
        const auto* btree = static_cast<IndexHobt*>(lfirst(cell));
        rows.begin_row().datum(ObjectIdGetDatum(btree->index)).boolean(btree->is_clustered);
        rows.boolean(btree->allows.rows).boolean(btree->allows.pages).end_row();
    }
    return 0;
}

SQL_FUNCTION(guard) {
    const auto* call = CALLED_AS_TRIGGER(fcinfo) ? reinterpret_cast<TriggerData*>(fcinfo->context) : nullptr;
    if (call == nullptr || !TRIGGER_FIRED_BEFORE(call->tg_event) || !TRIGGER_FIRED_FOR_ROW(call->tg_event))
        ereport(ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
                errmsg("%s() must be fired before each row", kGuardFunctionName),
                errhint("Call sys.enable_locking() instead."));
    if (!is_preloaded())
        ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
                errmsg("cannot write to \"%s\" without its locks", RelationGetRelationName(call->tg_relation)),
                errdetail("The table has locking enabled, but the mssql_locks library was not preloaded."),
                errhint("Add mssql_locks to shared_preload_libraries and restart, or call sys.disable_locking()."));
    // A trigger runs in memory that lasts for one row, within that of the statement.
    intercept_unforeseen_write(call->tg_relation, MemoryContextGetParent(CurrentMemoryContext));
    return PointerGetDatum(TRIGGER_FIRED_BY_UPDATE(call->tg_event) ? call->tg_newtuple : call->tg_trigtuple);
}

} // namespace mssql_locks
