#include "mssql_locks/writes/foreign_keys.hpp"

#include "mssql_locks/writes/interception.hpp"
#include "mssql_locks/writes/row_comparison.hpp"

namespace mssql_locks {

namespace {

// The tables whose checks may outlast the statement that queued them, and the transaction that this is about.
List* tables_with_late_checks = NIL;
int64 listed_for = 0;

List*& late_checks() {
    if (const int64 current = compat::transaction_number(MyProc); std::exchange(listed_for, current) != current)
        tables_with_late_checks = NIL;
    return tables_with_late_checks;
}

bool is_check(const Trigger& trigger) {
    return trigger.tgfoid == F_RI_FKEY_CHECK_UPD;
}

// A cascade leaves its checks to the statement that has set it off.
bool checks_late(const Target& target) {
    const TriggerDesc* triggers = target.table->trigdesc;
    const ModifyTableState* node = target.scope->statement().node;
    return (node != nullptr && (node->ps.state->es_top_eflags & EXEC_FLAG_SKIP_TRIGGERS) != 0) ||
           std::any_of(triggers->triggers, triggers->triggers + triggers->numtriggers,
                       [](const Trigger& trigger) { return is_check(trigger) && trigger.tgdeferrable; });
}

// A statement never updates its own versions, so its own checks do not count.
bool may_have_queued_checks(const Target& target) {
    for (const TableHold* hold = newest_hold_on(target.table); hold != nullptr; hold = hold->older) {
        if (hold != &target && static_cast<const Target*>(hold)->references.has_queued)
            return true;
    }
    return list_member_oid(late_checks(), RelationGetRelid(target.table));
}

Bitmapset* columns_of(Relation table, Oid constraint) {
    Bitmapset* columns = nullptr;
    ListCell* cell = nullptr;
    foreach (cell, RelationGetFKeyList(table)) {
        const auto* key = lfirst_node(ForeignKeyCacheInfo, cell);
        for (int i = 0; i < key->nkeys && key->conoid == constraint; ++i)
            columns = bms_add_member(columns, key->conkey[i]);
    }
    return columns;
}

void find_checks(Target& target) {
    ReferenceChecks& references = target.references;
    const ResultRelInfo* result = result_relation_of(target.scope->statement().node, target.table);
    TriggerDesc* triggers = result != nullptr ? result->ri_TrigDesc : nullptr;
    const int count = triggers != nullptr ? triggers->numtriggers : 0;
    MemoryContext outer = MemoryContextSwitchTo(target.scope->memory());
    references.checks = allocate_array<ReferenceChecks::Check>(count);
    for (int i = 0; i < count; ++i) {
        Trigger& trigger = triggers->triggers[i];
        if (Bitmapset* columns = is_check(trigger) ? columns_of(target.table, trigger.tgconstraint) : nullptr)
            references.checks[references.count++] = {&trigger, trigger.tgenabled, columns};
    }
    MemoryContextSwitchTo(outer);
}

} // namespace

void note_new_references(Target& target) {
    const TriggerDesc* triggers = target.table->trigdesc;
    if (target.references.has_queued || triggers == nullptr || !triggers->trig_update_after_row)
        return;
    if (checks_late(target)) {
        MemoryContext outer = MemoryContextSwitchTo(TopTransactionContext);
        late_checks() = list_append_unique_oid(late_checks(), RelationGetRelid(target.table));
        MemoryContextSwitchTo(outer);
    }
    target.references.has_queued = true;
}

bool has_foreign_keys(Target& target) {
    if (const TriggerDesc* triggers = target.table->trigdesc; triggers == nullptr || !triggers->trig_update_after_row)
        return false;
    if (target.references.checks == nullptr)
        find_checks(target);
    return target.references.count != 0;
}

void choose_reference_checks(Target& target, TupleTableSlot* old_row, TupleTableSlot* new_row) {
    const ReferenceChecks& references = target.references;
    for (const ReferenceChecks::Check* check = references.checks; check != references.checks + references.count;
         ++check) {
        const bool is_same = has_same_bytes(old_row, new_row, check->columns, 0);
        if (!is_same)
            note_new_references(target);
        check->trigger->tgenabled = is_same && !may_have_queued_checks(target) ? TRIGGER_DISABLED : check->fires;
    }
}

} // namespace mssql_locks
