#include "mssql_locks/scans/execution.hpp"

#include "mssql_locks/backend/privileges.hpp"
#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/planner/planning.hpp"
#include "mssql_locks/scans/access.hpp"
#include "mssql_locks/scans/locking_scan.hpp"
#include "mssql_locks/scans/scroll_locks.hpp"
#include "mssql_locks/writes/interception.hpp"

extern "C" {
#include "optimizer/prep.h"
}

namespace mssql_locks {

namespace {

ExecutorStart_hook_type next_start_hook = nullptr;
ExecutorRun_hook_type next_run_hook = nullptr;

TableUse use_of(const RangeTblEntry* entry) {
    return {hints_of(entry), entry->rellockmode == RowExclusiveLock};
}

bool is_table(const RangeTblEntry* entry) {
    return entry->rtekind == RTE_RELATION && entry->relkind != RELKIND_VIEW;
}

void check_hints(const PlannedStmt* statement, RangeTblEntry* entry) {
    const HintSet hints = hints_of(entry);
    if (is_table(entry))
        require_enabled_for(hints, entry->relid);
    const Oid role = compat::checked_role(statement, entry);
    if (OidIsValid(role) && hints.has_any({Hint::UpdLock, Hint::XLock, Hint::TabLockX, Hint::ScrollLocks}))
        check_table_lock_privilege(entry->relid, hints.has_any({Hint::XLock, Hint::TabLockX}) ? Mode::X : Mode::U,
                                   role);
    // Here too, for a table whose scan the planner has found needless.
    if (is_table(entry))
        access_for(use_of(entry));
}

struct Survey {
    bool has_hints = false;
    bool has_scroll_locks = false;
    bool reads_natively = false;
};

Survey survey_and_check(const PlannedStmt* statement) {
    Survey survey;
    ListCell* cell = nullptr;
    foreach (cell, statement->rtable) {
        auto* entry = lfirst_node(RangeTblEntry, cell);
        survey.reads_natively = survey.reads_natively || is_read_natively(entry);
        if (likely(hints_of(entry).empty()) || !OidIsValid(entry->relid))
            continue;
        check_hints(statement, entry);
        survey.has_hints = true;
        survey.has_scroll_locks = survey.has_scroll_locks || hints_of(entry).has(Hint::ScrollLocks);
    }
    return survey;
}

LockPath path_to_table(Oid table) {
    return {{root_table_of(table), 0, MyDatabaseId, ResourceType::Object}};
}

// Before any scan takes its intent lock on the same table: two statements that had to convert theirs would deadlock.
void lock_hinted_tables(const PlannedStmt* statement) {
    bool has_checked_privileges = false;
    ListCell* cell = nullptr;
    foreach (cell, statement->rtable) {
        const auto* entry = lfirst_node(RangeTblEntry, cell);
        if (!is_table(entry) || !hints_of(entry).has_any({Hint::TabLock, Hint::TabLockX}))
            continue;
        TableUse use = use_of(entry);
        if (const PlanRowMark* mark = get_plan_rowmark(statement->rowMarks, foreach_current_index(cell) + 1))
            use.row_mark = mark->strength;
        const Access access = access_for(use);
        if (!access.locks_whole() || !access.keeps_table_lock)
            continue;
        if (!std::exchange(has_checked_privileges, true))
            compat::check_privileges(statement);
        take_lock({path_to_table(entry->relid), access.table_mode}, access.rows.timeout);
    }
}

// A partition's entry has no privileges to check, and its parent's stands for it.
void lock_native_reads(const PlannedStmt* statement) {
    ListCell* cell = nullptr;
    foreach (cell, statement->rtable) {
        auto* entry = lfirst_node(RangeTblEntry, cell);
        if (is_read_natively(entry) && OidIsValid(compat::checked_role(statement, entry)))
            hold_schema_stable(entry->relid);
    }
}

bool handles_conflicts(const QueryDesc* query, const ResultRelInfo* target) {
    const auto is_upsert = [target](const void* node) {
        const auto* writer = static_cast<const ModifyTableState*>(node);
        return IsA(writer, ModifyTableState) && writer->resultRelInfo == target &&
               castNode(ModifyTable, writer->ps.plan)->onConflictAction != ONCONFLICT_NONE;
    };
    ListCell* cell = nullptr;
    foreach (cell, query->estate->es_auxmodifytables) {
        if (is_upsert(lfirst(cell)))
            return true;
    }
    return is_upsert(query->planstate);
}

void intercept_targets(const QueryDesc* query) {
    EState* executor = query->estate;
    ReferenceId reference{};
    ListCell* cell = nullptr;
    foreach (cell, executor->es_opened_result_relations) {
        auto* target = lfirst_node(ResultRelInfo, cell);
        Relation table = target->ri_RelationDesc;
        if (!is_locking_enabled(table) || table->rd_rel->relkind == RELKIND_FOREIGN_TABLE)
            continue;
        if (reference.opened_at == 0)
            reference = open_reference_in_context();
        const HintSet hints = hints_of(exec_rt_fetch(target->ri_RangeTableIndex, executor));
        intercept_writes(table, {hints, false, handles_conflicts(query, target), reference}, executor->es_query_cxt);
        count_guard_trigger(target->ri_TrigDesc, false);
    }
}

void start_executor(QueryDesc* query, int flags) {
    const ExecutorStart_hook_type start = next_start_hook != nullptr ? next_start_hook : standard_ExecutorStart;
    if (!is_extension_installed()) {
        start(query, flags);
        return;
    }
    const Survey survey = survey_and_check(query->plannedstmt);
    if (survey.reads_natively && !may_read_natively())
        plan_again_with_locks(query, flags);
    if (survey.has_hints && (flags & EXEC_FLAG_EXPLAIN_ONLY) == 0 && !IsParallelWorker())
        lock_hinted_tables(query->plannedstmt);
    // This checks the statement's privileges, and begins its scans.
    start(query, flags);

    MemoryContext outer = MemoryContextSwitchTo(query->estate->es_query_cxt);
    if (survey.has_scroll_locks)
        check_scroll_locks(query->planstate);
    if ((flags & EXEC_FLAG_EXPLAIN_ONLY) == 0) {
        if (survey.reads_natively && !IsParallelWorker())
            lock_native_reads(query->plannedstmt);
        intercept_targets(query);
    }
    MemoryContextSwitchTo(outer);
}

// A query that came by the extended protocol keeps its executor until the client next speaks, but not its locks.
void run_executor(QueryDesc* query, ScanDirection direction, uint64 limit, bool runs_once) {
    (next_run_hook != nullptr ? next_run_hook : standard_ExecutorRun)(query, direction, limit, runs_once);
    const EState* executor = query->estate;
    if (query->dest->mydest == DestRemoteExecute && (limit == 0 || executor->es_processed < limit) &&
        !query->plannedstmt->hasModifyingCTE &&
        (executor->es_top_eflags & (EXEC_FLAG_BACKWARD | EXEC_FLAG_REWIND)) == 0)
        release_statement_locks(query->planstate);
}

} // namespace

void install_executor_hooks() {
    next_run_hook = std::exchange(ExecutorRun_hook, run_executor);
    next_start_hook = std::exchange(ExecutorStart_hook, start_executor);
}

void require_enabled_for(HintSet hints, Oid table) {
    if (get_rel_relkind(table) == RELKIND_FOREIGN_TABLE)
        ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
                errmsg("table hints (%s) cannot reach foreign table \"%s\"", hint_list(hints), get_rel_name(table)),
                errhint("Run the statement on the server that holds the rows."));
    if (!is_locking_enabled(table))
        ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
                errmsg("table hints (%s) on \"%s\", which does not have locking enabled", hint_list(hints),
                       get_rel_name(table)),
                errhint("Call sys.enable_locking() on the table, or remove the hints."));
}

void hold_schema_stable(Oid table) {
    take_lock({path_to_table(table), Mode::SchS, Lifetime::Pinned, open_reference_in_context()});
}

} // namespace mssql_locks
