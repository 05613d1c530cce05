#include "mssql_locks/monitor/session_info.hpp"

#include "mssql_locks/backend/encodings.hpp"
#include "mssql_locks/backend/privileges.hpp"

extern "C" {
#include "common/ip.h"
}

namespace mssql_locks {

namespace {

struct StatusCopy {
    PgBackendStatus status;
    NameData application;
    NameData host;
    char* query;
};

// By the protocol of backend_status.h. Each text ends in a zero that is never overwritten.
void copy_status(const PgBackendStatus& shared, StatusCopy& copy) {
    const volatile PgBackendStatus* entry = &shared;
    for (;;) {
        int before = 0;
        int after = 0;
        pgstat_begin_read_activity(entry, before);
        copy.status = shared;
        strlcpy(NameStr(copy.application), shared.st_appname, NAMEDATALEN);
        strlcpy(NameStr(copy.host), shared.st_clienthostname, NAMEDATALEN);
        strlcpy(copy.query, shared.st_activity_raw, pgstat_track_activity_query_size);
        pgstat_end_read_activity(entry, after);
        if (pgstat_read_activity_complete(before, after))
            return;
        CHECK_FOR_INTERRUPTS();
    }
}

// Names that all databases share are in no known encoding.
const char* shared_name(const char* name) {
    return name == nullptr ? "" : to_local(name, PG_SQL_ASCII);
}

const char* host_of(const StatusCopy& copy) {
    const SockAddr& address = copy.status.st_clientaddr;
    if (NameStr(copy.host)[0] != '\0')
        return shared_name(NameStr(copy.host));
    if (address.addr.ss_family == AF_UNIX)
        return "[local]";
    std::array<char, NI_MAXHOST> host{};
    const bool is_known = address.salen != 0 && pg_getnameinfo_all(&address.addr, address.salen, host.data(),
                                                                   host.size(), nullptr, 0, NI_NUMERICHOST) == 0;
    return is_known ? pstrdup(host.data()) : "";
}

bool is_running(BackendState state, uint32 wait_event) {
    constexpr uint32 kClassMask = 0xFF000000;
    // Background processes report no state, and nobody does without track_activities.
    if (state == STATE_UNDEFINED || state == STATE_DISABLED)
        return wait_event != WAIT_EVENT_CLIENT_READ && (wait_event & kClassMask) != PG_WAIT_ACTIVITY;
    return state == STATE_RUNNING || state == STATE_FASTPATH;
}

} // namespace

std::optional<SessionInfo> read_session(SessionId session) {
    const volatile PGPROC* proc = proc_of(session);
    const PgBackendStatus* shared = compat::status_of(proc_of(session));
    const int pid = proc->pid;
    if (pid == 0 || shared == nullptr)
        return std::nullopt;
    StatusCopy copy{};
    copy.query = static_cast<char*>(palloc(pgstat_track_activity_query_size));
    copy_status(*shared, copy);
    const PgBackendStatus& status = copy.status;
    if (status.st_procpid != pid || is_parallel_worker(proc_of(session)))
        return std::nullopt;

    SessionInfo info;
    info.pid = pid;
    info.role = status.st_userid;
    info.database = status.st_databaseid;
    info.is_client = status.st_backendType == B_BACKEND;
    info.is_running = is_running(status.st_state, proc->wait_event_info);
    info.transaction = compat::transaction_number(proc);
    info.connected = status.st_proc_start_timestamp;
    info.transaction_started = status.st_xact_start_timestamp;
    info.query_started = status.st_activity_start_timestamp;
    info.idle_since = info.is_running ? 0 : status.st_state_start_timestamp;
    info.last_completed = info.is_running ? last_completion_of(session, pid, info.query_started) : info.idle_since;
    info.activity = activity_of(session, pid).value_or(Activity{});
    info.is_in_block = status.st_state != STATE_IDLE && info.activity.options.is_in_block;

    const int encoding = encoding_of_database(info.database);
    info.login = shared_name(GetUserNameFromId(info.role, true));
    info.database_name = shared_name(get_database_name(info.database));
    info.application = shared_name(NameStr(copy.application));
    info.host = host_of(copy);
    info.query = to_local(clip_text(copy.query, encoding, pgstat_track_activity_query_size), encoding);
    pfree(copy.query);
    return info;
}

bool may_see_session(int pid, Oid role) {
    return pid == MyProcPid || may_see_sessions_of(role);
}

} // namespace mssql_locks
