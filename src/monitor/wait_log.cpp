// These messages go to the server's log alone, whatever client_min_messages says: they have others' queries and keys.
#include "mssql_locks/monitor/wait_log.hpp"

#include "mssql_locks/monitor/deadlock_history.hpp"

#include <cmath>

namespace mssql_locks {

namespace {

constexpr long kNever = LONG_MAX;
constexpr std::size_t kMostBlockersListed = 10;

void append_activity(StringInfo out, int pid) {
    const SessionId session = session_of(BackendPidGetProc(pid));
    const std::optional<SessionInfo> info = session == kNoSession ? std::nullopt : read_session(session);
    if (!info)
        return;
    appendStringInfo(out, "\nProcess %d (role \"%s\", application \"%s\") ", pid, info->login, info->application);
    if (info->is_running)
        appendStringInfo(out, "is running: %s", info->query);
    else
        appendStringInfo(out, "has been idle%s for " INT64_FORMAT " ms after: %s",
                         info->is_in_block ? " in a transaction" : "",
                         milliseconds_between(info->idle_since, GetCurrentTimestamp()), info->query);
}

const char* describe_blockers(const ContextArray<Blocker>& blockers, bool with_activity) {
    StringInfoData out;
    initStringInfo(&out);
    const std::size_t listed = std::min(blockers.size(), kMostBlockersListed);
    for (std::size_t i = 0; i < listed; ++i) {
        appendStringInfo(&out, "%sBlocked by %s.", i == 0 ? "" : "\n", blocker_phrase(blockers[i]));
        if (with_activity)
            append_activity(&out, blockers[i].pid);
    }
    if (listed < blockers.size())
        appendStringInfo(&out, "\nBlocked by %zu processes in all.", blockers.size());
    return out.data;
}

} // namespace

WaitLog::WaitLog(SessionId session)
    : session_(session), report_interval_(static_cast<long>(std::ceil(settings.blocked_process_threshold * 1000))),
      notice_due_(log_lock_waits ? DeadlockTimeout : kNever),
      report_due_(report_interval_ > 0 ? report_interval_ : kNever) {}

void WaitLog::write_due(double waited) {
    const bool is_report = report_due_ < notice_due_;
    if (is_report)
        report_due_ = (static_cast<long>(waited) / report_interval_ + 1) * report_interval_;
    else
        notice_due_ = kNever;

    MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks log", ALLOCSET_DEFAULT_SIZES);
    MemoryContext outer = MemoryContextSwitchTo(scratch);
    std::optional<ObservedWait> wait = queued_wait_of(session_);
    if (!wait)
        wait = WaitObserver().native_wait_of(session_); // at low priority
    if (wait) {
        const char* request = request_phrase(wait->requested, wait->resource, true);
        const char* blockers = describe_blockers(wait->blockers, is_report);
        // Without the prefix, this is worded as PostgreSQL's own, which log analysers know.
        ereport(LOG_SERVER_ONLY,
                errmsg("%sprocess %d still waiting for %s after %.3f ms", is_report ? "blocked process report: " : "",
                       MyProcPid, request, waited),
                errdetail_internal("%s", blockers));
        if (!is_report)
            request_ = MemoryContextStrdup(outer, request);
        else if (!wait->blockers.empty())
            record_report(History::Blocks, capture_block(*wait));
    }
    MemoryContextSwitchTo(outer);
    MemoryContextDelete(scratch);
}

void WaitLog::write_acquired(double waited) {
    ereport(LOG_SERVER_ONLY, errmsg("process %d acquired %s after %.3f ms", MyProcPid, request_, waited));
    pfree(std::exchange(request_, nullptr));
}

} // namespace mssql_locks
