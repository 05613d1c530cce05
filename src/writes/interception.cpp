#include "mssql_locks/writes/interception.hpp"

#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/scans/execution.hpp"
#include "mssql_locks/writes/access_methods.hpp"

namespace mssql_locks {

namespace {

struct Interception {
    WrappedHeap wrapping;
    Relation table; // null once it has ended
    Oid root;
    SubTransactionId subtransaction;
    MemoryContextCallback on_scope_end;
    Interception* older;
};

// Newest first. Statements nest, and the innermost that writes to a table has it wrapped.
Interception* interceptions = nullptr;

// A table's cache entry was invalidated where it could not be rebuilt. A later rebuild drops the wrapping unannounced.
bool may_have_missed_writes = false;

template <class Matches>
Interception* find_newest(Matches matches) {
    Interception* interception = interceptions;
    while (interception != nullptr && !matches(*interception))
        interception = interception->older;
    return interception;
}

Interception* newest_of(Relation table) {
    return find_newest([table](const Interception& it) { return it.table == table; });
}

// The innermost statement that writes to any member of the table's family.
WriteStatement statement_writing_to(Relation table) {
    const Oid root = table_info(table).root;
    const Interception* cause = find_newest([root](const Interception& it) { return it.root == root; });
    return cause != nullptr ? cause->wrapping.statement : WriteStatement{};
}

void set_routines(Relation table, const Interception* interception) {
    if (table->rd_rel->relkind == RELKIND_RELATION)
        table->rd_tableam = interception != nullptr ? &interception->wrapping.routines : GetHeapamTableAmRoutine();
}

void end_interception(Interception& interception) {
    Relation table = std::exchange(interception.table, nullptr);
    if (table == nullptr)
        return;
    Interception** link = &interceptions;
    while (*link != &interception)
        link = &(*link)->older;
    *link = interception.older;
    // Our own reference is one, so with no other there can be no outer statement to look for.
    const bool is_last = --table->rd_refcnt == 0;
    set_routines(table, is_last ? nullptr : newest_of(table));
}

// An abort frees the cache entries of new tables before it frees the statement's memory.
void end_interceptions_since(SubTransactionId subtransaction) {
    while (Interception* newest =
               find_newest([&](const Interception& it) { return it.subtransaction >= subtransaction; }))
        end_interception(*newest);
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

} // namespace

void end_writes_with_transaction(XactEvent event) {
    if (event == XACT_EVENT_ABORT) {
        end_interceptions_since(InvalidSubTransactionId);
        may_have_missed_writes = false;
    } else if (unlikely(may_have_missed_writes) &&
               (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE)) {
        ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("cannot commit, because some rows may have been written without their locks"),
                errdetail("A change to a table's definition or statistics was rolled back while a statement was "
                          "writing to the table."));
    }
}

void end_writes_with_subtransaction(SubXactEvent event, SubTransactionId id) {
    if (event == SUBXACT_EVENT_ABORT_SUB)
        end_interceptions_since(id);
}

// The cache entry has just been rebuilt, with the heap's own routines.
void wrap_again(Oid changed) {
    for (const Interception* interception = interceptions; interception != nullptr;
         interception = interception->older) {
        Relation table = interception->table;
        if (OidIsValid(changed) && changed != RelationGetRelid(table))
            continue;
        set_routines(table, newest_of(table));
        may_have_missed_writes = may_have_missed_writes || (!table->rd_isvalid && !IsTransactionState());
    }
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

void intercept_writes(Relation table, const WriteStatement& statement, MemoryContext scope) {
    if (table->rd_rel->relkind == RELKIND_RELATION)
        require_heap_storage(table);
    const Oid root = table_info(table).root;
    // Two parts of one statement may write to the table, and we cannot tell their rows apart.
    WrappedHeap* twin = table->rd_tableam != nullptr ? wrapping_of(table) : nullptr;
    if (twin != nullptr && twin->scope == scope) {
        twin->statement.hints |= statement.hints;
        twin->statement.handles_conflicts = twin->statement.handles_conflicts || statement.handles_conflicts;
        return;
    }

    MemoryContext outer = MemoryContextSwitchTo(scope);
    auto* interception =
        make_in_context<Interception>(WrappedHeap{wrapped_heap_routines(), statement, scope, nullptr, false, false},
                                      table, root, GetCurrentSubTransactionId(), MemoryContextCallback{}, nullptr);
    if (!is_open(statement.reference))
        interception->wrapping.statement.reference = open_reference_in_context();
    MemoryContextSwitchTo(outer);

    // The executor closes the table before it frees its memory. No resource owner knows of this reference, since those
    // are released in no fixed order with that memory.
    ++table->rd_refcnt;
    interception->older = std::exchange(interceptions, interception);
    interception->on_scope_end.func = [](void* ended) { end_interception(*static_cast<Interception*>(ended)); };
    interception->on_scope_end.arg = interception;
    MemoryContextRegisterResetCallback(scope, &interception->on_scope_end);
    set_routines(table, interception);
}

void intercept_unforeseen_writes(Relation table, MemoryContext scope) {
    if (const WrappedHeap* wrapping = wrapping_of(table); wrapping != nullptr && wrapping->scope == scope)
        return;
    intercept_writes(table, statement_writing_to(table), scope);
}

void check_foreign_write(Relation partition) {
    if (const HintSet hints = statement_writing_to(partition).hints; !hints.empty())
        require_enabled_for(hints, RelationGetRelid(partition));
}

void count_guard_trigger(TriggerDesc* triggers, bool counts) {
    if (triggers == nullptr)
        return;
    const Oid guard = counts ? InvalidOid : guard_function();
    const auto fires_on = [&](int16 event) {
        return std::any_of(triggers->triggers, triggers->triggers + triggers->numtriggers, [&](const Trigger& trigger) {
            return trigger.tgfoid != guard &&
                   TRIGGER_TYPE_MATCHES(trigger.tgtype, TRIGGER_TYPE_ROW, TRIGGER_TYPE_BEFORE, event);
        });
    };
    triggers->trig_insert_before_row = fires_on(TRIGGER_TYPE_INSERT);
    triggers->trig_update_before_row = fires_on(TRIGGER_TYPE_UPDATE);
    triggers->trig_delete_before_row = fires_on(TRIGGER_TYPE_DELETE);
}

} // namespace mssql_locks
