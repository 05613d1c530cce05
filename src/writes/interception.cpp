#include "mssql_locks/writes/interception.hpp"

#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/scans/execution.hpp"

extern "C" {
#include "foreign/fdwapi.h"
}

namespace mssql_locks {

namespace {

// The guard does this sooner, unless another scope has hidden it.
void refuse_routed_foreign_rows(const ModifyTableState& node, HintSet hints) {
    ListCell* cell = nullptr;
    foreach (cell, node.ps.state->es_tuple_routing_result_relations) {
        const auto* result = lfirst_node(ResultRelInfo, cell);
        if (result->ri_FdwRoutine != nullptr && result->ri_RootResultRelInfo == node.rootResultRelInfo)
            require_enabled_for(hints, RelationGetRelid(result->ri_RelationDesc));
    }
}

// An error passes through WriteScope::run_outside(), which puts things right for both of these.
TupleTableSlot* run_writing_node(PlanState* node) {
    WriteScope& scope = WriteScope::of(node);
    WriteScope* outer = WriteScope::activate(&scope);
    TupleTableSlot* row = scope.run_node(node);
    WriteScope::activate(outer);
    if (unlikely(!scope.statement().hints.empty()) && TupIsNull(row))
        refuse_routed_foreign_rows(*castNode(ModifyTableState, node), scope.statement().hints);
    return row;
}

TupleTableSlot* run_child_plan(PlanState* child) {
    WriteScope* scope = WriteScope::activate(nullptr);
    TupleTableSlot* row = scope->run_child(child);
    WriteScope::activate(scope);
    return row;
}

// The executor has its own copy of the triggers, and may have drawn conclusions from it.
void hide_guard(const ModifyTableState* node, ResultRelInfo* result) {
    count_guard_trigger(result->ri_TrigDesc, false);
    const FdwRoutine* wrapper = result->ri_FdwRoutine;
    if (node->operation == CMD_INSERT && wrapper != nullptr && !result->ri_usesFdwDirectModify &&
        wrapper->GetForeignModifyBatchSize != nullptr && wrapper->ExecForeignBatchInsert != nullptr)
        result->ri_BatchSize = wrapper->GetForeignModifyBatchSize(result);
}

void intercept_node(ModifyTableState* node) {
    EState* executor = node->ps.state;
    WriteScope* scope = nullptr;
    for (int i = -1; i < node->mt_nrels; ++i) {
        ResultRelInfo* result = i < 0 ? node->rootResultRelInfo : &node->resultRelInfo[i];
        if ((i >= 0 && result == node->rootResultRelInfo) || !is_locking_enabled(result->ri_RelationDesc))
            continue;
        if (scope == nullptr)
            scope = &WriteScope::open({hints_of(exec_rt_fetch(result->ri_RangeTableIndex, executor)), false, node},
                                      executor->es_query_cxt);
        scope->hold(result->ri_RelationDesc);
        hide_guard(node, result);
    }
    if (scope == nullptr)
        return;
    PlanState* child = outerPlanState(node);
    scope->run_node = node->ps.ExecProcNodeReal;
    scope->run_child = child->ExecProcNodeReal;
    ExecSetExecProcNode(&node->ps, run_writing_node);
    ExecSetExecProcNode(child, run_child_plan);
}

} // namespace

void intercept_writes(const QueryDesc* query) {
    const List* others = query->estate->es_auxmodifytables;
    if (IsA(query->planstate, ModifyTableState) && !list_member_ptr(others, query->planstate))
        intercept_node(castNode(ModifyTableState, query->planstate));
    ListCell* cell = nullptr;
    foreach (cell, others)
        intercept_node(lfirst_node(ModifyTableState, cell));
}

void intercept_unforeseen_write(Relation table, MemoryContext memory) {
    if (WriteScope::active() == nullptr)
        WriteScope::activate(&WriteScope::open({}, memory));
    WriteScope& scope = *WriteScope::active();
    const WriteStatement& statement = scope.statement();
    if (table->rd_rel->relkind == RELKIND_FOREIGN_TABLE) {
        if (!statement.hints.empty())
            require_enabled_for(statement.hints, RelationGetRelid(table));
    } else if (scope.find(table) == nullptr) {
        scope.hold(table);
    } else {
        return;
    }
    if (ResultRelInfo* result = result_relation_of(statement.node, table))
        hide_guard(statement.node, result);
}

// The partition that was opened last is the likeliest.
ResultRelInfo* result_relation_of(const ModifyTableState* node, Relation table) {
    if (node == nullptr)
        return nullptr;
    const List* routed = node->ps.state->es_tuple_routing_result_relations;
    for (int i = list_length(routed) - 1; i >= 0; --i) {
        auto* result = list_nth_node(ResultRelInfo, routed, i);
        if (result->ri_RelationDesc == table && result->ri_RootResultRelInfo == node->rootResultRelInfo)
            return result;
    }
    ResultRelInfo* end = node->resultRelInfo + node->mt_nrels;
    ResultRelInfo* found = std::find_if(node->resultRelInfo, end,
                                        [table](const ResultRelInfo& it) { return it.ri_RelationDesc == table; });
    return found != end ? found : nullptr;
}

} // namespace mssql_locks
