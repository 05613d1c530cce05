#include "mssql_locks/writes/copy.hpp"

#include "mssql_locks/backend/privileges.hpp"
#include "mssql_locks/hints/binding.hpp"
#include "mssql_locks/scans/access.hpp"
#include "mssql_locks/scans/execution.hpp"
#include "mssql_locks/scans/snapshots.hpp"
#include "mssql_locks/writes/write_scope.hpp"

extern "C" {
#include "commands/copy.h"
}

namespace mssql_locks {

namespace {

bool has_indexes(Oid table) {
    ListCell* cell = nullptr;
    foreach (cell, find_all_inheritors(table, RowExclusiveLock, nullptr)) {
        Relation member = table_open(lfirst_oid(cell), NoLock);
        const bool has_any = RelationGetIndexList(member) != NIL;
        table_close(member, NoLock);
        if (has_any)
            return true;
    }
    return false;
}

// Returns whether it is BU. Loads under BU do not see each other's locks, which only a table without keys can bear.
bool lock_for_load(Relation table, HintSet hints) {
    const TableInfo& info = table_info(table);
    const bool is_asked_for = hints.has_any({Hint::TabLock, Hint::TabLockX}) ||
                              (info.options.table_lock_on_bulk_load && !hints.has_any({Hint::RowLock, Hint::PagLock}));
    const Access access = access_for({hints, true});
    if (!is_asked_for)
        return false;
    const Mode mode = hints.has_any({Hint::TabLockX, Hint::XLock}) || has_indexes(info.oid) ? Mode::X : Mode::BU;
    check_table_lock_privilege(info.oid, mode, GetUserId());
    take_lock({info.table_path(), mode}, access.rows.timeout);
    return mode == Mode::BU;
}

// COPY decides whether to insert in batches before a partition's guard has fired. With a great many partitions, that
// costs less than locking them all.
void hold_partitions(WriteScope& scope, Relation table) {
    const List* members = find_all_inheritors(RelationGetRelid(table), NoLock, nullptr);
    if (list_length(members) > max_locks_per_xact)
        return;
    ListCell* cell = nullptr;
    foreach (cell, members) {
        if (get_rel_relkind(lfirst_oid(cell)) != RELKIND_RELATION ||
            !ConditionalLockRelationOid(lfirst_oid(cell), AccessShareLock))
            continue;
        if (Relation partition = try_table_open(lfirst_oid(cell), NoLock)) {
            scope.hold(partition);
            table_close(partition, NoLock);
        }
    }
}

void copy_from(const UtilityCall& call, Relation table, HintSet hints, MemoryContext memory) {
    if (!table->rd_islocaltemp)
        PreventCommandIfReadOnly("COPY FROM");
    WriteScope& scope = WriteScope::open({hints, lock_for_load(table, hints)}, memory);
    scope.hold(table);
    if (table->rd_rel->relkind == RELKIND_PARTITIONED_TABLE)
        hold_partitions(scope, table);
    WriteScope::activate(&scope);
    call.run();
}

ResTarget* column_target(const char* name) {
    ColumnRef* column = makeNode(ColumnRef);
    column->fields = list_make1(makeString(pstrdup(name)));
    column->location = -1;
    ResTarget* target = makeNode(ResTarget);
    target->val = reinterpret_cast<Node*>(column);
    target->location = -1;
    return target;
}

// COPY (SELECT columns FROM ONLY table) TO. Parse analysis finds the hints in the text, as for any query.
void rewrite_as_query(CopyStmt* copy, Relation table) {
    SelectStmt* select = makeNode(SelectStmt);
    ListCell* cell = nullptr;
    foreach (cell, CopyGetAttnums(RelationGetDescr(table), table, copy->attlist)) {
        const FormData_pg_attribute* column = TupleDescAttr(RelationGetDescr(table), lfirst_int(cell) - 1);
        select->targetList = lappend(select->targetList, column_target(NameStr(column->attname)));
    }
    copy->relation->inh = false;
    select->fromClause = list_make1(std::exchange(copy->relation, nullptr));
    copy->attlist = NIL;
    copy->query = reinterpret_cast<Node*>(select);
}

// COPY says so before it looks at row security, and a query after.
bool is_unreadable(Oid table) {
    return pg_class_aclcheck(table, GetUserId(), ACL_SELECT) != ACLCHECK_OK &&
           pg_attribute_aclcheck_all(table, GetUserId(), ACL_SELECT, ACLMASK_ANY) != ACLCHECK_OK;
}

void copy_to(UtilityCall call, Relation table, HintSet hints, MemoryContext scope) {
    if (table->rd_rel->relkind != RELKIND_RELATION || is_unreadable(RelationGetRelid(table))) {
        call.run();
        return;
    }
    MemoryContext outer = MemoryContextSwitchTo(scope);
    if (hints.empty() && may_read_natively()) {
        hold_schema_stable(RelationGetRelid(table));
    } else {
        call.statement = static_cast<PlannedStmt*>(copyObjectImpl(call.statement));
        rewrite_as_query(castNode(CopyStmt, call.statement->utilityStmt), table);
    }
    MemoryContextSwitchTo(outer);
    call.run();
}

} // namespace

void run_copy(UtilityCall call) {
    const auto* copy = castNode(CopyStmt, call.statement->utilityStmt);
    // A standby refuses COPY FROM better than it refuses its lock.
    if (copy->relation == nullptr || (copy->is_from && RecoveryInProgress())) {
        call.run();
        return;
    }
    const HintSet hints = hints_of_copy(call.statement, call.source);
    Relation table = table_openrv(copy->relation, copy->is_from ? RowExclusiveLock : AccessShareLock);
    if (!hints.empty())
        require_enabled_for(hints, RelationGetRelid(table));
    if (!is_locking_enabled(table) || table->rd_rel->relkind == RELKIND_FOREIGN_TABLE) {
        // The rows that go to a shard find their hints there.
        if (copy->is_from && !hints.empty() && table->rd_rel->relkind == RELKIND_FOREIGN_TABLE)
            WriteScope::activate(&WriteScope::open({hints}, CurrentMemoryContext));
        table_close(table, NoLock);
        call.run();
        return;
    }
    check_snapshot_access(RelationGetRelid(table), GetActiveSnapshot());
    MemoryContext scope = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks COPY", ALLOCSET_DEFAULT_SIZES);
    if (copy->is_from)
        copy_from(call, table, hints, scope);
    else
        copy_to(call, table, hints, scope);
    MemoryContextDelete(scope);
    table_close(table, NoLock);
}

} // namespace mssql_locks
