// The rows behind the views of sessions, requests, transactions and waits.
#include "mssql_locks/backend/low_priority.hpp"
#include "mssql_locks/backend/row_writer.hpp"
#include "mssql_locks/backend/server_options.hpp"
#include "mssql_locks/monitor/lock_listing.hpp"
#include "mssql_locks/monitor/wait_formats.hpp"

namespace mssql_locks {

namespace {

const char* task_description(const ObservedWait& wait, const ResourceNames& names, const Blocker& blocker) {
    const ResourceId& id = wait.resource.id;
    StringInfoData out;
    initStringInfo(&out);
    const auto append = [&](ResourceType type, const ContextArray<Attribute>& attributes) {
        appendStringInfoString(&out, lock_kind(type));
        for (const Attribute& attribute : attributes)
            appendStringInfo(&out, " %s=%s", attribute.name, attribute.value);
    };
    append(id.type, lock_attributes(wait.resource, names));
    appendStringInfo(&out, " id=lock%llx mode=%s", static_cast<unsigned long long>(wait.head) * sizeof(Slot),
                     mode_name(blocker.mode.mode));
    if (const char* object = associated_object_id(id); object != nullptr)
        appendStringInfo(&out, " associatedObjectId=%s", object);
    if (const ResourceId& row = wait.resource.row.id; wait.resource.row.exists()) {
        appendStringInfoString(&out, " UnderlyingResource (");
        append(row.type, lock_attributes({row}, names));
        appendStringInfoChar(&out, ')');
    }
    if (wait.resource.is_native())
        appendStringInfo(&out, " pgMode=%s", GetLockmodeName(DEFAULT_LOCKMETHOD, blocker.mode.native));
    return out.data;
}

const char* object_words(const ObservedResource& resource, const ResourceNames& names) {
    if (!OidIsValid(resource.table))
        return "";
    if (names.table[0] == '\0')
        return psprintf("%u in database %u", resource.table, resource.id.database);
    return names.index[0] == '\0' ? names.table : psprintf("%s (%s)", names.table, names.index);
}

// A row for each blocker.
void write_wait(RowWriter& out, const ObservedWait& wait, bool shows_key, TimestampTz now) {
    const ResourceNames names = name_resource(wait.resource, shows_key);
    int number = 0;
    for (const Blocker& blocker : wait.blockers) {
        out.begin_row().integer(wait.pid).bigint(milliseconds_between(wait.started, now));
        out.text(wait_type(wait)).address(address_of_wait(wait.session));
        out.text(task_description(wait, names, blocker)).text(wait_resource(wait.resource, names));
        out.text(short_resource(wait.resource, names)).text(object_words(wait.resource, names));
        out.text(mode_words(wait.requested, blocker.mode));
        out.integer(++number).integer(static_cast<int32>(wait.blockers.size())).integer(blocker.pid);
        out.text(mode_words(blocker.mode, wait.requested)).boolean(blocker.queued).end_row();
    }
}

void write_session(RowWriter& out, const SessionInfo& info) {
    const SessionOptions& options = info.activity.options;
    const bool has_options = options.isolation != IsolationLevel::Unknown;
    const Mode awaited = info.activity.last_awaited;
    out.integer(info.pid).bigint(info.role).text(info.login).bigint(info.database);
    out.text(info.application).text(info.host).boolean(info.is_client).boolean(info.is_running);
    out.time(info.connected).time(info.transaction_started).time(info.query_started).time(info.idle_since);
    out.text(info.query).bigint(info.transaction).integer(info.is_in_block ? 1 : 0).boolean(options.is_read_only);
    out.smallint(static_cast<int>(options.isolation));
    out.datum(Int32GetDatum(options.lock_timeout), !has_options);
    out.datum(Int32GetDatum(options.deadlock_priority), !has_options);
    out.text(awaited == Mode::Null ? "" : wait_type(awaited, info.activity.last_kind));
}

} // namespace

SQL_FUNCTION(waits) {
    require_preload();
    RowWriter out(fcinfo);
    KeyVisibility keys;
    for_each_visible_wait(&WaitObserver::wait_of, [&](const ObservedWait& wait) {
        write_wait(out, wait, keys.shows(wait.resource.subject()), GetCurrentTimestamp());
    });
    return 0;
}

// As pg_blocking_pids(), which it includes, it names a parallel group by its leader and a prepared transaction by 0.
SQL_FUNCTION(blocking_pids) {
    require_preload();
    ArrayType* native = DatumGetArrayTypeP(DirectFunctionCall1(pg_blocking_pids, PG_GETARG_DATUM(0)));
    ContextArray<int32> pids;
    std::for_each_n(static_cast<const int32*>(static_cast<const void*>(ARR_DATA_PTR(native))),
                    ArrayGetNItems(ARR_NDIM(native), ARR_DIMS(native)), [&](int32 pid) { pids.push_back(pid); });
    const auto add = [&](const std::optional<ObservedWait>& wait) {
        if (wait && may_see_session(wait->pid, wait->role)) {
            for (const Blocker& blocker : wait->blockers)
                pids.push_back(std::max(blocker.pid, 0));
        }
        return false;
    };
    if (const SessionId session = session_of(BackendPidGetProc(PG_GETARG_INT32(0))); session != kNoSession) {
        const PGPROC* leader = proc_of(session)->lockGroupLeader;
        shared_state().any_waiting_member(shared_state().space_of(session), [&](SessionId member) {
            const bool is_of_group =
                member == session || (leader != nullptr && proc_of(member)->lockGroupLeader == leader);
            return is_of_group && add(queued_wait_of(member, true));
        });
        if (low_priority_wait_of(session))
            add(WaitObserver().native_wait_of(session));
    }
    std::sort(pids.begin(), pids.end());
    ArrayBuildState* result = initArrayResult(INT4OID, CurrentMemoryContext, false);
    std::for_each(pids.begin(), std::unique(pids.begin(), pids.end()), [&](int32 pid) {
        accumArrayResult(result, Int32GetDatum(pid), false, INT4OID, CurrentMemoryContext);
    });
    return makeArrayResult(result, CurrentMemoryContext);
}

// The server's value of a setting that stands for a database's option, whatever this session has made of it.
SQL_FUNCTION(server_options) {
    require_preload();
    RowWriter out(fcinfo);
    out.begin_row()
        .boolean(server_options.read_committed_snapshot)
        .boolean(server_options.snapshot_isolation)
        .boolean(server_options.optimized_locking)
        .end_row();
    return 0;
}

// One session, or all if the argument is NULL.
SQL_FUNCTION(sessions) {
    require_preload();
    RowWriter out(fcinfo);
    for (int session = 0; session < MaxBackends; ++session) {
        if (!PG_ARGISNULL(0) && proc_of(session)->pid != PG_GETARG_INT32(0))
            continue;
        if (const std::optional<SessionInfo> info = read_session(session);
            info && may_see_session(info->pid, info->role)) {
            write_session(out.begin_row(), *info);
            out.end_row();
        }
    }
    return 0;
}

SQL_FUNCTION(wait_statistics) {
    constexpr std::uint64_t kMicrosecondsPerMs = 1000;
    require_preload();
    RowWriter out(fcinfo);
    // Mode NULL never waits, and most never do but plainly.
    for (const WaitKind kind : kWaitKinds) {
        for (std::size_t i = 1; i < kModeCount; ++i) {
            const WaitTotals totals = wait_totals(static_cast<Mode>(i), kind);
            if (kind != WaitKind::Plain && totals.count == 0)
                continue;
            out.begin_row().text(wait_type(static_cast<Mode>(i), kind)).bigint(totals.count);
            out.bigint(totals.microseconds / kMicrosecondsPerMs);
            out.bigint(totals.longest_microseconds / kMicrosecondsPerMs);
            out.bigint(totals.signal_microseconds / kMicrosecondsPerMs).end_row();
        }
    }
    return 0;
}

SQL_FUNCTION(reset_wait_stats) {
    require_preload();
    reset_wait_totals();
    PG_RETURN_VOID();
}

SQL_FUNCTION(current_transaction_id) {
    PG_RETURN_INT64(compat::transaction_number(MyProc));
}

} // namespace mssql_locks
