#include "mssql_locks/writes/preparation.hpp"

#include "mssql_locks/writes/write_scope.hpp"

namespace mssql_locks {

namespace {

// It holds tables for the statement that is being prepared, and is never active. Null until there is one to hold.
WriteScope* preparation = nullptr;

void end_preparation(WriteScope* outer) {
    if (const WriteScope* ended = std::exchange(preparation, outer))
        MemoryContextDelete(ended->memory());
}

template <class Run>
void prepare(Run run) {
    WriteScope* const outer = std::exchange(preparation, nullptr);
    PG_TRY();
    { run(); }
    PG_CATCH();
    {
        end_preparation(outer);
        PG_RE_THROW();
    }
    PG_END_TRY();
    end_preparation(outer);
}

void hide_guard(Relation table) {
    if (preparation == nullptr)
        preparation = &WriteScope::open(
            {}, AllocSetContextCreate(TopTransactionContext, "mssql_locks preparation", ALLOCSET_SMALL_SIZES));
    preparation->hold(table);
}

void hide_guards_beside_generated_columns(const PlannedStmt* statement) {
    ListCell* cell = nullptr;
    foreach (cell, statement->resultRelations) {
        const Oid target = rt_fetch(lfirst_int(cell), statement->rtable)->relid;
        if (!is_locking_enabled(target))
            continue;
        Relation table = table_open(target, NoLock);
        if (const TupleConstr* constraints = RelationGetDescr(table)->constr;
            constraints != nullptr && constraints->has_generated_stored)
            hide_guard(table);
        table_close(table, NoLock);
    }
}

} // namespace

PlannedStmt* plan_without_guards(planner_hook_type plan, Query* query, const char* source, int options,
                                 ParamListInfo parameters) {
    if (query->commandType == CMD_SELECT && !query->hasModifyingCTE)
        return plan(query, source, options, parameters);
    PlannedStmt* statement = nullptr;
    prepare([&] { statement = plan(query, source, options, parameters); });
    return statement;
}

void hide_guard_from_planner(const PlannerInfo* root, const RelOptInfo* relation) {
    const RangeTblEntry* entry = planner_rt_fetch(relation->relid, root);
    if (likely(entry->relkind != RELKIND_FOREIGN_TABLE) ||
        !bms_is_member(static_cast<int>(relation->relid), root->all_result_relids) || !is_locking_enabled(entry->relid))
        return;
    Relation table = table_open(entry->relid, NoLock);
    hide_guard(table);
    table_close(table, NoLock);
}

void start_without_guards(ExecutorStart_hook_type start, QueryDesc* query, int flags) {
    if (query->plannedstmt->resultRelations == NIL) {
        start(query, flags);
        return;
    }
    prepare([&] {
        hide_guards_beside_generated_columns(query->plannedstmt);
        start(query, flags);
    });
}

} // namespace mssql_locks
