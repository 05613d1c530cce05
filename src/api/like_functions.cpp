// The function that a plan calls for the range of a LIKE pattern which is not known until it runs.
#include "mssql_locks/backend/sql_function.hpp"
#include "mssql_locks/planner/like_ranges.hpp"
#include "mssql_locks/planner/prefix_range.hpp"

namespace mssql_locks {

namespace {

// A bitmap scan asks again for each row that it checks.
struct LastAnswer {
    MemoryContext memory;
    std::optional<std::string_view> prefix;
    PrefixRange range;
};

const PrefixRange& range_for(FunctionCallInfo fcinfo, std::string_view prefix) {
    FmgrInfo* function = fcinfo->flinfo;
    MemoryContext caller = MemoryContextSwitchTo(function->fn_mcxt);
    if (function->fn_extra == nullptr)
        function->fn_extra = make_in_context<LastAnswer>(
            AllocSetContextCreate(function->fn_mcxt, "LIKE range", ALLOCSET_SMALL_SIZES), std::nullopt, PrefixRange{});
    auto* last = static_cast<LastAnswer*>(function->fn_extra);
    if (last->prefix != prefix) {
        last->prefix.reset();
        MemoryContextReset(last->memory);
        MemoryContextSwitchTo(last->memory);
        const std::string_view copy(pnstrdup(prefix.data(), prefix.size()), prefix.size());
        last->range = range_of_prefix(copy, PG_GET_COLLATION());
        last->prefix = copy;
    }
    MemoryContextSwitchTo(caller);
    return last->range;
}

} // namespace

SQL_FUNCTION(like_bound) {
    const PrefixRange& range = range_for(fcinfo, fixed_prefix_of(view_of(PG_GETARG_DATUM(0)), PG_GETARG_BOOL(2)));
    const int32 wanted = PG_GETARG_INT32(1);
    if (wanted == static_cast<int32>(LikeBound::High) && range.high)
        return text_datum(*range.high);
    if (wanted == static_cast<int32>(range.high ? LikeBound::Low : LikeBound::LowOfOpenEnd))
        return text_datum(range.low.empty() ? "" : range.low);
    PG_RETURN_NULL();
}

} // namespace mssql_locks
