// What sys.lock_advice cannot learn from the catalogs by SQL.
#include "mssql_locks/backend/row_writer.hpp"
#include "mssql_locks/hints/audit.hpp"
#include "mssql_locks/planner/collation_order.hpp"

namespace mssql_locks {

namespace {

Datum write_audit(FunctionCallInfo call, HintAudit (*audit_of)(Oid)) {
    RowWriter rows(call);
    const HintAudit audit = audit_of(DatumGetObjectId(call->args[0].value));
    ListCell* cell = nullptr;
    foreach (cell, audit.plain_tables)
        rows.begin_row().text("not enabled").datum(ObjectIdGetDatum(lfirst_oid(cell))).end_row();
    if (audit.has_bad_hint)
        rows.begin_row().text("bad hint").null().end_row();
    if (audit.has_line_comment_hint)
        rows.begin_row().text("line comment hint").null().end_row();
    return 0;
}

} // namespace

SQL_FUNCTION(audit_routine) {
    return write_audit(fcinfo, audit_routine);
}

SQL_FUNCTION(audit_view) {
    return write_audit(fcinfo, audit_view);
}

SQL_FUNCTION(orders_prefixes) {
    const Oid collation = PG_GETARG_OID(0);
    PG_RETURN_BOOL(SearchSysCacheExists1(COLLOID, ObjectIdGetDatum(collation)) &&
                   get_collation_isdeterministic(collation) && CollationOrder::of(collation) != nullptr);
}

} // namespace mssql_locks
