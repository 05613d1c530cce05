#include "mssql_locks/monitor/lock_estimates.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/shared_memory.hpp"
#include "mssql_locks/backend/sql_function.hpp"
#include "mssql_locks/core/listing.hpp"

extern "C" {
#include "catalog/pg_statistic.h"
#include "nodes/supportnodes.h"
}

namespace mssql_locks {

namespace {

// More locks may be taken before the plan runs.
constexpr std::uint64_t kLeastRows = 100;

constexpr AttrNumber kResourceDescription = 4;
constexpr AttrNumber kLockOwnerAddress = 19;

bool lists_locks(const RangeTblEntry& entry) {
    if (entry.rtekind != RTE_FUNCTION || list_length(entry.functions) != 1 || !is_extension_installed())
        return false;
    const Node* call = linitial_node(RangeTblFunction, entry.functions)->funcexpr;
    return IsA(call, FuncExpr) &&
           reinterpret_cast<const FuncExpr*>(call)->funcid == own_function("mssql_locks_locks", {});
}

// A row of pg_statistic with nothing else in it.
HeapTuple statistics_of(float4 distinct_values) {
    std::array<Datum, Natts_pg_statistic> values{};
    std::array<bool, Natts_pg_statistic> nulls{};
    std::fill(nulls.begin() + Anum_pg_statistic_stanumbers1 - 1, nulls.end(), true);
    values[Anum_pg_statistic_stadistinct - 1] = Float4GetDatum(distinct_values);
    Relation catalog = table_open(StatisticRelationId, AccessShareLock);
    HeapTuple row = heap_form_tuple(RelationGetDescr(catalog), values.data(), nulls.data());
    table_close(catalog, AccessShareLock);
    return row;
}

} // namespace

// Where locks are many, most are alike. Two values make both = and <> keep half of them.
bool estimate_lock_column(const RangeTblEntry& entry, AttrNumber column, VariableStatData& estimate) {
    constexpr float4 kAllDiffer = -1;
    if (!lists_locks(entry))
        return false;
    estimate.statsTuple = statistics_of(column == kResourceDescription || column == kLockOwnerAddress ? kAllDiffer : 2);
    estimate.freefunc = heap_freetuple;
    return true;
}

SQL_FUNCTION(locks_support) {
    auto* request = reinterpret_cast<SupportRequestRows*>(PG_GETARG_POINTER(0));
    if (!IsA(request, SupportRequestRows) || !is_preloaded())
        PG_RETURN_POINTER(nullptr);
    PostgresPlatform platform;
    const TableStatistics total = read_statistics(platform, shared_state());
    request->rows = static_cast<double>(std::max(total.slots_total - total.slots_free, kLeastRows));
    PG_RETURN_POINTER(request);
}

} // namespace mssql_locks
