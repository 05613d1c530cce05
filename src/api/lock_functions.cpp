// Taking and giving back single locks by hand, and asking about modes.
#include "mssql_locks/api/arguments.hpp"
#include "mssql_locks/api/call_site.hpp"
#include "mssql_locks/api/resource_value.hpp"
#include "mssql_locks/backend/insertions.hpp"
#include "mssql_locks/backend/native_locks.hpp"
#include "mssql_locks/backend/privileges.hpp"
#include "mssql_locks/backend/shared_memory.hpp"
#include "mssql_locks/backend/workers.hpp"
#include "mssql_locks/keys/unlocked_changes.hpp"

namespace mssql_locks {

namespace {

// Also says that the table is still there.
LockPath path_of(const ResourceValue& resource) {
    const Oid oid = table_of_resource(resource.id);
    if (!OidIsValid(oid))
        return {resource.id};
    Relation table = try_relation_open(oid, NoLock);
    if (table == nullptr)
        raise_missing_relation(oid);
    const LockPath path = belongs_to_hobt(resource.id.type) ? table_info(table).path_to(resource.id, resource.page)
                                                            : LockPath{resource.id};
    relation_close(table, NoLock);
    return path;
}

struct Call {
    ResourceValue resource;
    Mode mode;
    Owner owner;
    Oid table;
    Mode held_before = Mode::Null; // by hand
};

Call checked_call(FunctionCallInfo call) {
    refuse_in_worker();
    require_preload();
    const ResourceValue resource = resource_of(required_argument(call, 0, "resource"));
    Call result{resource, mode_argument(call, 1), owner_argument(call, 2), table_of_resource(resource.id)};
    require_legal_mode(resource.id.type, result.mode);
    if (OidIsValid(result.table) && !SearchSysCacheExists1(RELOID, ObjectIdGetDatum(result.table)))
        raise_missing_relation(result.table);
    check_lock_privilege(resource.id, result.mode);
    if (is_row_or_page(resource.id.type))
        result.held_before = counted_mode(resource.id, result.owner).value_or(Mode::Null);
    return result;
}

LockRequest request_for(const Call& call, ReferenceId reference) {
    // A hash does not tell which value the gap lies below.
    if (guards_gap(call.mode))
        announce_gap_interest(unknown_value_topic(index_topic(MyDatabaseId, call.resource.id.entity)), call.owner);
    return {path_of(call.resource), call.mode, Lifetime::Counted, reference, call.owner, call.resource.label};
}

// An insertion that tested the gap before our lock is in the index by the time the caller looks.
void secure_gap(const Call& call) {
    if (guards_gap(call.mode))
        await_insertions(index_topic(MyDatabaseId, call.resource.id.entity));
}

// Gives a lock back that has been granted only because an optimized writer no longer holds it.
std::optional<ResourceId> yield_to_writer(const Call& call) {
    const std::optional<ResourceId> transaction =
        transaction_guarding_resource(call.resource.id, call.mode, call.held_before);
    if (transaction)
        release_lock(call.resource.id, call.owner);
    return transaction;
}

int timeout_argument(FunctionCallInfo call, int position) {
    if (call->args[position].isnull)
        return kSessionTimeout;
    const int timeout = DatumGetInt32(call->args[position].value);
    if (timeout < kWaitForever)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("invalid lock time-out %d", timeout),
                errhint("Pass milliseconds, 0 not to wait, -1 to wait for ever, or NULL for the session's setting."));
    return timeout;
}

} // namespace

SQL_FUNCTION(lock_acquire) {
    const Call call = checked_call(fcinfo);
    const int timeout = timeout_argument(fcinfo, 3);
    if (OidIsValid(call.table))
        lock_natively(call.table, timeout);
    const ReferenceId reference = reference_of_call_site(fcinfo);
    for (;;) {
        const Attempt attempt = take_lock(request_for(call, reference), timeout);
        secure_gap(call);
        const std::optional<ResourceId> transaction = yield_to_writer(call);
        if (!transaction)
            return text_datum(mode_name(attempt.acquired.mode));
        wait_for_transaction(*transaction, {call.resource.id, strength_of(call.mode) > Strength::Shared}, reference,
                             timeout);
    }
}

SQL_FUNCTION(lock_try) {
    const Call call = checked_call(fcinfo);
    if (OidIsValid(call.table) && !ConditionalLockRelationOid(call.table, AccessShareLock))
        PG_RETURN_BOOL(false);
    bool granted = try_lock(request_for(call, reference_of_call_site(fcinfo))).granted();
    if (granted) {
        secure_gap(call);
        granted = !yield_to_writer(call);
    }
    if (!granted && OidIsValid(call.table))
        UnlockRelationOid(call.table, AccessShareLock);
    PG_RETURN_BOOL(granted);
}

SQL_FUNCTION(lock_release) {
    refuse_in_worker();
    const ResourceValue resource = resource_of(required_argument(fcinfo, 0, "resource"));
    PG_RETURN_BOOL(release_lock(resource.id, owner_argument(fcinfo, 1)));
}

SQL_FUNCTION(lock_compatible) {
    const Mode held = mode_argument(fcinfo, 0);
    const Mode requested = mode_argument(fcinfo, 1);
    if (!can_meet(held, requested))
        PG_RETURN_NULL();
    PG_RETURN_BOOL(compatible(held, requested));
}

SQL_FUNCTION(lock_combine) {
    const Mode held = mode_argument(fcinfo, 0);
    const Mode requested = mode_argument(fcinfo, 1);
    if (!can_meet(held, requested))
        PG_RETURN_NULL();
    return text_datum(mode_name(combine(held, requested)));
}

} // namespace mssql_locks
