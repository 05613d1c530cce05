#include "mssql_locks/scans/execution.hpp"

#include "mssql_locks/backend/foreign_tables.hpp"
#include "mssql_locks/backend/privileges.hpp"
#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/scans/access.hpp"
#include "mssql_locks/scans/locking_scan.hpp"
#include "mssql_locks/scans/scroll_locks.hpp"

extern "C" {
#include "optimizer/prep.h"
}

namespace mssql_locks {

namespace {

TableUse use_of(const PlannedStmt* statement, Index position) {
    const RangeTblEntry* entry = rt_fetch(position, statement->rtable);
    const PlanRowMark* mark = get_plan_rowmark(statement->rowMarks, position);
    return {hints_of(entry), entry->rellockmode == RowExclusiveLock, mark != nullptr ? mark->strength : LCS_NONE};
}

bool is_table(const RangeTblEntry* entry) {
    return entry->rtekind == RTE_RELATION && entry->relkind != RELKIND_VIEW;
}

void check_hints(const PlannedStmt* statement, Index position) {
    RangeTblEntry* entry = rt_fetch(position, statement->rtable);
    const HintSet hints = hints_of(entry);
    if (is_table(entry) && !require_enabled_for(hints, entry->relid))
        return;
    const Oid role = compat::checked_role(statement, entry);
    if (OidIsValid(role) && hints.has_any({Hint::UpdLock, Hint::XLock, Hint::TabLockX, Hint::ScrollLocks}))
        check_table_lock_privilege(entry->relid, hints.has_any({Hint::XLock, Hint::TabLockX}) ? Mode::X : Mode::U,
                                   role);
    // Here too, for a table whose scan the planner has found needless.
    if (is_table(entry))
        usable_hints(use_of(statement, position), refusal_level());
}

LockPath path_to_table(Oid table) {
    return {{root_table_of(table), 0, MyDatabaseId, ResourceType::Object}};
}

} // namespace

Survey survey_and_check(const PlannedStmt* statement) {
    Survey survey;
    ListCell* cell = nullptr;
    foreach (cell, statement->rtable) {
        auto* entry = lfirst_node(RangeTblEntry, cell);
        survey.reads_natively = survey.reads_natively || is_read_natively(entry);
        if (likely(hints_of(entry).empty()) || !OidIsValid(entry->relid))
            continue;
        check_hints(statement, foreach_current_index(cell) + 1);
        survey.has_hints = true;
        survey.has_scroll_locks = survey.has_scroll_locks || hints_of(entry).has(Hint::ScrollLocks);
    }
    return survey;
}

// Before any scan takes its intent lock on the same table: two statements that had to convert theirs would deadlock.
void lock_hinted_tables(const PlannedStmt* statement) {
    bool has_checked_privileges = false;
    ListCell* cell = nullptr;
    foreach (cell, statement->rtable) {
        const auto* entry = lfirst_node(RangeTblEntry, cell);
        if (!is_table(entry) || !hints_of(entry).has_any({Hint::TabLock, Hint::TabLockX}) ||
            !is_locking_enabled(entry->relid))
            continue;
        const Access access = access_for(use_of(statement, foreach_current_index(cell) + 1));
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

// A query that came by the extended protocol keeps its executor until the client next speaks, but not its locks.
void release_after_last_row(const QueryDesc* query, uint64 limit) {
    const EState* executor = query->estate;
    if (query->dest->mydest == DestRemoteExecute && (limit == 0 || executor->es_processed < limit) &&
        !query->plannedstmt->hasModifyingCTE &&
        (executor->es_top_eflags & (EXEC_FLAG_BACKWARD | EXEC_FLAG_REWIND)) == 0)
        release_statement_locks(query->planstate);
}

bool require_enabled_for(HintSet hints, Oid table) {
    const bool is_foreign = get_rel_relkind(table) == RELKIND_FOREIGN_TABLE;
    // A shard answers for its own table, but cannot know which of the rows it has sent a cursor is on.
    if (is_foreign && !hints.has(Hint::ScrollLocks) && is_postgres_fdw_table(table))
        return true;
    if (is_foreign)
        ereport(refusal_level(), errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
                errmsg("table hints (%s) cannot reach foreign table \"%s\"", hint_list(hints), get_rel_name(table)),
                errhint("Run the statement on the server that holds the rows."));
    else if (!is_locking_enabled(table))
        ereport(refusal_level(), errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
                errmsg("table hints (%s) on \"%s\", which does not have locking enabled", hint_list(hints),
                       get_rel_name(table)),
                errhint("Call sys.enable_locking() on the table, or remove the hints."));
    else
        return true;
    return false;
}

void hold_schema_stable(Oid table) {
    take_lock({path_to_table(table), Mode::SchS, Lifetime::Pinned, open_reference_in_context()});
}

} // namespace mssql_locks
