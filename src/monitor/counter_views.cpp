// The rows of sys.dm_db_index_operational_stats and sys.dm_os_latch_stats.
#include "mssql_locks/backend/counters.hpp"
#include "mssql_locks/backend/privileges.hpp"
#include "mssql_locks/backend/row_writer.hpp"

namespace mssql_locks {

namespace {

// Rounded up, so that a wait never shows as none.
std::uint64_t milliseconds(std::uint64_t microseconds) {
    return (microseconds + 999) / 1000;
}

} // namespace

// No row unless the current role may see it.
SQL_FUNCTION(index_counts) {
    require_preload();
    const auto hobt = static_cast<HobtId>(PG_GETARG_INT64(0));
    RowWriter out(fcinfo);
    if (!may_see_usage_of(relation_of_hobt(hobt)))
        return 0;
    publish_index_usage();
    const IndexCounts counts = index_counts(MyDatabaseId, hobt);
    out.begin_row();
    for (const LockCounts& level : {counts.rows, counts.pages})
        out.bigint(level.locks).bigint(level.waits).bigint(milliseconds(level.wait_microseconds));
    out.bigint(counts.escalation_attempts).bigint(counts.escalations).end_row();
    return 0;
}

SQL_FUNCTION(reset_index_stats) {
    require_preload();
    reset_index_counts();
    PG_RETURN_VOID();
}

SQL_FUNCTION(latch_counts) {
    require_preload();
    RowWriter out(fcinfo);
    for (std::size_t i = 0; i < kLatchClasses.size(); ++i) {
        const LatchCounts counts = latch_counts(i);
        out.begin_row().text(kLatchClasses[i]).bigint(counts.waits).bigint(milliseconds(counts.microseconds));
        out.bigint(milliseconds(counts.longest_microseconds)).end_row();
    }
    return 0;
}

SQL_FUNCTION(reset_latch_stats) {
    require_preload();
    reset_latch_counts();
    PG_RETURN_VOID();
}

} // namespace mssql_locks
