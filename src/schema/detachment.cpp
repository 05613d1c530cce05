#include "mssql_locks/schema/detachment.hpp"

#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/scans/isolation.hpp"

namespace mssql_locks {

namespace {

bool has_used(Oid table) {
    LOCKTAG tag;
    SET_LOCKTAG_RELATION(tag, MyDatabaseId, table);
    return compat::holds_native_lock(&tag, AccessShareLock) || compat::holds_native_lock(&tag, RowShareLock) ||
           compat::holds_native_lock(&tag, RowExclusiveLock);
}

} // namespace

void check_no_partition_is_lost(const PlannerInfo* root, const RelOptInfo* relation) {
    const RangeTblEntry* entry = planner_rt_fetch(relation->relid, root);
    if (likely(entry->relkind != RELKIND_PARTITIONED_TABLE) || IsolationUsesXactSnapshot())
        return;
    if (transaction_level() <= Level::ReadCommittedSnapshot &&
        !hints_of(entry).has_any(
            {Hint::Serializable, Hint::RepeatableRead, Hint::UpdLock, Hint::XLock, Hint::TabLockX}))
        return;
    bool has_detached = false;
    const List* remaining = find_inheritance_children_extended(entry->relid, true, NoLock, &has_detached, nullptr);
    if (!has_detached)
        return;
    ListCell* cell = nullptr;
    foreach (cell, list_difference_oid(
                       find_inheritance_children_extended(entry->relid, false, NoLock, nullptr, nullptr), remaining)) {
        if (has_used(lfirst_oid(cell)))
            ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
                    errmsg("could not serialize access due to the detachment of partition \"%s\"",
                           get_rel_name(lfirst_oid(cell))),
                    errdetail("Rows that this transaction may have locked would be missing."),
                    errhint("Run the transaction again."));
    }
}

} // namespace mssql_locks
