#include "mssql_locks/shards/wait_edges.hpp"

#include "mssql_locks/backend/row_writer.hpp"
#include "mssql_locks/backend/session.hpp"
#include "mssql_locks/monitor/lock_listing.hpp"
#include "mssql_locks/monitor/wait_formats.hpp"

namespace mssql_locks {

namespace {

// The rule of pg_cancel_backend().
bool may_end_waits_of(Oid role) {
    if (superuser())
        return true;
    return OidIsValid(role) && !superuser_arg(role) &&
           (has_privs_of_role(GetUserId(), role) || has_privs_of_role(GetUserId(), ROLE_PG_SIGNAL_BACKEND));
}

void describe_blocker(const Blocker& blocker, ClusterEdge& edge) {
    edge.blocker_pid = blocker.pid;
    edge.blocker_home = {edge.server, blocker.pid, 0};
    edge.is_lasting = 0;
    const volatile PGPROC* proc = blocker.pid > 0 ? BackendPidGetProc(blocker.pid) : nullptr;
    const SessionId session = session_of(const_cast<const PGPROC*>(proc));
    if (session == kNoSession)
        return;
    const Errand errand = errand_of(session);
    edge.blocker_home = errand.home;
    const bool is_at_rest = errand.uses_shards || proc->wait_event_info == WAIT_EVENT_CLIENT_READ;
    edge.is_lasting = !blocker.queued && is_at_rest ? 1 : 0;
}

bool is_in_wait(SessionId member, TimestampTz started) {
    return activity_of(member, proc_of(member)->pid).value_or(Activity{}).wait_started == started;
}

// A session clears the start of one wait before it queues again, so under the latch a match means the same wait.
bool evict(LockTable<PostgresPlatform>& table, SessionId member, const Verdict& verdict) {
    SharedState& shared = table.shared();
    bool is_evicted = false;
    inspect_wait(table.platform(), shared, member, [&](const Wait& wait, const LockQueue& queue) {
        Cycle& cycle = shared.sessions[member].cycle;
        const SpaceId space = shared.space_of(member);
        is_evicted =
            is_in_wait(member, verdict.wait_started) &&
            queue.any_blocker(member, [&](SpaceId blocker, Mode mode, SessionId ahead) {
                cycle.length = 1;
                cycle.edges[0] = {queue.head().id,     member, space, blocker, wait.requested, mode, wait.converting,
                                  ahead != kNoSession, false};
                return true;
            });
        if (!is_evicted)
            return;
        leave_verdict(member, verdict);
        shared.spaces[space].has_unclaimed_deadlock = true;
        table.evict_waiter(member, WaitState::Victim);
    });
    table.send_wakeups();
    return is_evicted;
}

} // namespace

ContextArray<ClusterEdge> read_local_edges(bool with_details) {
    ContextArray<ClusterEdge> edges;
    const SharedState& shared = shared_state();
    WaitObserver observer;
    KeyVisibility keys;
    for (int number = 0; number < MaxBackends; ++number) {
        CHECK_FOR_INTERRUPTS();
        const std::optional<ObservedWait> wait = observer.wait_of(number);
        if (!wait || wait->started == 0)
            continue;
        const bool is_native = wait->resource.is_native();
        const Stake stake = is_native ? Stake{} : shared.sessions[wait->session].stake;
        ClusterEdge edge;
        edge.server = server_id();
        edge.pid = wait->pid;
        edge.started = wait->started;
        edge.home = errand_of(number).home;
        edge.is_ours = is_native ? 0 : 1;
        edge.may_end = may_end_waits_of(wait->role) ? 1 : 0;
        edge.priority = stake.priority;
        edge.work = static_cast<int64>(stake.work);
        edge.waited_ms = milliseconds_between(wait->started, GetCurrentTimestamp());
        if (with_details && may_see_session(wait->pid, wait->role)) {
            const bool shows_key = keys.shows(wait->resource.subject());
            edge.wait_type = wait_type(*wait);
            edge.resource = request_phrase(wait->requested, wait->resource, shows_key);
        }
        for (const Blocker& blocker : wait->blockers)
            describe_blocker(blocker, edges.push_back(edge));
    }
    return edges;
}

// The account goes into the log and to a client of any encoding.
bool end_wait(int pid, TimestampTz started, int cycle_length, std::string_view account) {
    const SessionId leader = session_of(BackendPidGetProc(pid));
    if (leader == kNoSession || started == 0)
        return false;
    Verdict verdict{started, static_cast<std::uint32_t>(std::max(cycle_length, 1))};
    account = account.substr(0, verdict.account.size() - 1);
    std::transform(account.begin(), account.end(), verdict.account.begin(),
                   [](char c) { return c == '\n' || (c >= ' ' && c <= '~') ? c : '?'; });
    LockTable<PostgresPlatform>& table = session().locker.table();
    return table.shared().any_waiting_member(leader, [&](SessionId member) { return evict(table, member, verdict); });
}

SQL_FUNCTION(server_id) {
    PG_RETURN_INT64(server_id());
}

SQL_FUNCTION(wait_edges) {
    require_preload();
    RowWriter out(fcinfo);
    for (ClusterEdge& edge : read_local_edges(PG_GETARG_BOOL(0))) {
        out.begin_row();
        for (const int64* number : edge.numbers())
            out.bigint(*number);
        for (const char* detail : {edge.wait_type, edge.resource})
            detail != nullptr ? out.text(detail) : out.null();
        out.end_row();
    }
    return 0;
}

// If the pid changes hands after the check, its new session is not in a wait that had begun before.
SQL_FUNCTION(end_wait) {
    require_preload();
    const int pid = PG_GETARG_INT32(0);
    const PGPROC* proc = BackendPidGetProc(pid);
    if (proc == nullptr)
        PG_RETURN_BOOL(false);
    if (!may_end_waits_of(proc->roleId))
        ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
                errmsg("permission denied to end the wait of process %d", pid),
                errdetail("It takes the privileges that pg_cancel_backend() does."));
    PG_RETURN_BOOL(end_wait(pid, PG_GETARG_INT64(1), PG_GETARG_INT32(2), view_of(PG_GETARG_DATUM(3))));
}

} // namespace mssql_locks
