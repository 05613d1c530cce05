// Naming and locking keys and key ranges by hand.
#include "mssql_locks/api/arguments.hpp"
#include "mssql_locks/api/call_site.hpp"
#include "mssql_locks/api/key_arguments.hpp"
#include "mssql_locks/api/resource_value.hpp"
#include "mssql_locks/backend/privileges.hpp"
#include "mssql_locks/backend/shared_memory.hpp"
#include "mssql_locks/backend/workers.hpp"
#include "mssql_locks/keys/gap_tester.hpp"
#include "mssql_locks/keys/index_walk.hpp"
#include "mssql_locks/keys/key_lookup.hpp"

namespace mssql_locks {

namespace {

// Which keys a walk waits for, and how many it counts, would give hidden ones away.
void check_walk_privilege(const OpenIndex& target, Mode mode) {
    check_table_lock_privilege(target.info.oid, mode, GetUserId());
    if (!may_see_keys(target.definition.hobt))
        ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
                errmsg("permission denied to walk index %s", RelationGetRelationName(target.index)),
                errhint("This needs the SELECT privilege on the key's columns, with no row security in force."));
}

EntryName name_of(const KeyArgument& argument, RowKeys& keys) {
    return keys.entry_name(argument.target.definition, argument.key.values.data(), argument.key.nulls.data(),
                           argument.row);
}

// A bound that the index can compare as it is, such as a bigint on an integer column, need not fit the column.
void set_bound(ScanKeyData& key, const OpenIndex& target, TypedValue bound, StrategyNumber strategy) {
    const bool is_comparable = OidIsValid(
        get_opfamily_proc(target.index->rd_opfamily[0], target.index->rd_opcintype[0], bound.type, BTORDER_PROC));
    key.sk_attno = 1;
    key.sk_strategy = strategy;
    key.sk_subtype = is_comparable ? bound.type : InvalidOid;
    key.sk_argument = is_comparable ? bound.value : cast_key_value(bound, target.definition.columns[0].type, -1);
}

std::uint64_t lock_range_in(const OpenIndex& target, FunctionCallInfo call, Mode mode) {
    check_walk_privilege(target, mode);
    std::array<ScanKeyData, 2> bounds{};
    int bound_count = 0;
    for (const int position : {1, 2}) {
        if (!call->args[position].isnull)
            set_bound(bounds[bound_count++], target,
                      {call->args[position].value, false, get_fn_expr_argtype(call->flinfo, position)},
                      position == 1 ? BTGreaterEqualStrategyNumber : BTLessEqualStrategyNumber);
    }

    TupleTableSlot* slot = MakeSingleTupleTableSlot(target.info.descriptor, &TTSOpsBufferHeapTuple);
    RowLocker rows(target.table, GetActiveSnapshot(), slot, {Visibility::Current, mode, mode, Hold::ByHand},
                   reference_of_call_site(call));
    KeyRanges ranges(target.index, target.definition, bounds.data(), bound_count);
    IndexWalk walk(target.index, target.definition, ranges, rows, false);
    walk.start(false);
    walk.next();
    walk.finish();
    rows.finish();
    ExecDropSingleTupleTableSlot(slot);
    return walk.keys_locked();
}

} // namespace

SQL_FUNCTION(key_resource) {
    const KeyArgument argument = key_argument(fcinfo);
    const OpenIndex& target = argument.target;
    RowKeys keys(target.info);
    FoundKey key{name_of(argument, keys).identity, kNoPage};
    // The page would tell a role that may not see the row that it exists.
    if (may_see_keys(target.definition.hobt))
        key = find_key(target.table, target.index, target.definition, argument.key,
                       argument.row != nullptr ? std::optional(key.identity) : std::nullopt)
                  .value_or(key);
    target.close();
    return resource_datum({target.info.key_path(target.definition, key.identity).resource, key.page});
}

SQL_FUNCTION(lock_range) {
    refuse_in_worker();
    require_preload();
    const Oid index = index_named_by(relation_argument(fcinfo, 0));
    const Mode mode = mode_argument(fcinfo, 3);
    require_legal_mode(ResourceType::Key, mode);
    if (mode == Mode::Null)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("a range cannot be locked in mode NULL"),
                errhint("Use RangeS-S, RangeS-U or RangeX-X."));
    check_table_lock_privilege(IndexGetRelation(index, false), mode, GetUserId());

    std::uint64_t count = 0;
    ListCell* cell = nullptr;
    foreach (cell, leaf_indexes_of(index)) {
        const OpenIndex target = open_index(lfirst_oid(cell));
        count += lock_range_in(target, fcinfo, mode);
        target.close();
    }
    PG_RETURN_INT64(static_cast<int64>(count));
}

SQL_FUNCTION(lock_insert) {
    refuse_in_worker();
    require_preload();
    const KeyArgument argument = key_argument(fcinfo);
    const OpenIndex& target = argument.target;
    check_walk_privilege(target, Mode::X);
    RowKeys keys(target.info);
    GapTester tester(target.table, keys, reference_of_call_site(fcinfo), kSessionTimeout);
    const Mode mode =
        tester.admit({target.index, target.definition, argument.key.values.data(), argument.key.nulls.data(),
                      name_of(argument, keys), kNoPage, true, Lifetime::Counted});
    GapTester::end_admission();
    tester.done();
    target.close();
    return text_datum(mode_name(mode));
}

} // namespace mssql_locks
