#include "mssql_locks/shards/sending.hpp"

#include "mssql_locks/backend/foreign_tables.hpp"
#include "mssql_locks/backend/waiting.hpp"
#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/scans/access.hpp"
#include "mssql_locks/shards/detector_posts.hpp"
#include "mssql_locks/shards/envelope.hpp"
#include "mssql_locks/writes/write_scope.hpp"

extern "C" {
#include "foreign/fdwapi.h"
#include "optimizer/prep.h"
}

namespace mssql_locks {

namespace {

PGFunction real_handler = nullptr;
FdwRoutine real;

// Places in postgres_fdw's private lists.
constexpr int kStatementText = 0;
constexpr int kFetchSize = 2;
constexpr int kEndOfValues = 2;

// How its PgFdwModifyState begins. The INSERT for a routed row is in no plan, but only there.
struct InsertState {
    Relation table;
    std::array<void*, 3> conversion_and_connection;
    char* prepared_name;
    char* statement;
    char* statement_for_one_row;
    List* columns;
    int end_of_values;
};

// --- Writing envelopes

int level_to_send() {
    if (only_reads_snapshots())
        return kSnapshot;
    switch (transaction_level()) {
    case Level::ReadUncommitted:
        return kReadUncommitted;
    case Level::RepeatableRead:
        return kRepeatableRead;
    case Level::Snapshot:
        return kSnapshot;
    case Level::Serializable:
        return kSerializable;
    default:
        return kReadCommitted;
    }
}

// A shard that has shards of its own hands on the home that it was given.
const char* envelope_for(const ContextArray<TableOrders>& tables, Oid server, Oid role, int level = level_to_send()) {
    note_statement_sent();
    ask_for_detector({server, role});
    const Stake stake = current_stake();
    const bool has_orders =
        std::any_of(tables.begin(), tables.end(), [](const TableOrders& it) { return !it.empty(); });
    return write_envelope({errand_of(session_of(MyProc)).home, level, settings.read_committed_snapshot,
                           settings.lock_timeout, LockTimeout, stake.priority, static_cast<int64>(stake.work),
                           has_orders ? tables : ContextArray<TableOrders>{}});
}

const char* envelope_for(const TableOrders& orders, Relation table, Oid role) {
    ContextArray<TableOrders> tables;
    tables.push_back(orders);
    return envelope_for(tables, GetForeignServerIdByRelId(RelationGetRelid(table)), role);
}

TableOrders orders_for(Index position, EState* executor) {
    const RangeTblEntry* entry = exec_rt_fetch(position, executor);
    const PlanRowMark* mark = get_plan_rowmark(executor->es_plannedstmt->rowMarks, position);
    return {hints_of(entry).without({Hint::ScrollLocks}), path_hints_of(entry),
            mark != nullptr ? mark->waitPolicy : LockWaitBlock};
}

// The shard locks every row that is fetched, and those that nobody here asks for would be kept from other takers.
bool takes_free_rows(const TableOrders& table) {
    return table.wait_policy == LockWaitSkip ||
           (table.hints.has(Hint::ReadPast) && table.hints.has_any({Hint::UpdLock, Hint::XLock}));
}

List* with_envelope(List* details, const char* envelope) {
    List* copy = list_copy(details);
    lfirst(list_nth_cell(copy, kStatementText)) =
        makeString(psprintf("%s%s", envelope, strVal(list_nth(details, kStatementText))));
    return copy;
}

bool will_send(int flags) {
    return (flags & EXEC_FLAG_EXPLAIN_ONLY) == 0 && is_extension_installed();
}

// The plan may be cached, so postgres_fdw begins from a copy.
template <auto kBegin>
void begin_scan(ForeignScanState* node, int flags) {
    auto* plan = castNode(ForeignScan, node->ss.ps.plan);
    if (!will_send(flags)) {
        (real.*kBegin)(node, flags);
        return;
    }
    EState* executor = node->ss.ps.state;
    ContextArray<TableOrders> tables;
    Oid role = InvalidOid;
    for (int position = -1; (position = bms_next_member(plan->fs_relids, position)) >= 0;) {
        if (exec_rt_fetch(position, executor)->rtekind != RTE_RELATION)
            continue;
        tables.push_back(orders_for(position, executor));
        role = compat::mapped_role(plan, exec_rt_fetch(position, executor));
    }
    auto* copy = make_in_context<ForeignScan>(*plan);
    copy->fdw_private = with_envelope(plan->fdw_private, envelope_for(tables, plan->fs_server, role));
    if (plan->operation == CMD_SELECT && std::any_of(tables.begin(), tables.end(), takes_free_rows))
        lfirst(list_nth_cell(copy->fdw_private, kFetchSize)) = makeInteger(1);
    node->ss.ps.plan = &copy->scan.plan;
    (real.*kBegin)(node, flags);
    node->ss.ps.plan = &plan->scan.plan;
}

// Rows to change are found by a scan, which has had the index hints.
void begin_modify(ModifyTableState* node, ResultRelInfo* result, List* details, int subplan, int flags) {
    if (will_send(flags)) {
        EState* executor = node->ps.state;
        const char* envelope = envelope_for({hints_of(exec_rt_fetch(result->ri_RangeTableIndex, executor))},
                                            result->ri_RelationDesc, compat::mapped_role(result, executor));
        details = with_envelope(details, envelope);
        if (const int end = intVal(list_nth(details, kEndOfValues)); end > 0)
            lfirst(list_nth_cell(details, kEndOfValues)) = makeInteger(end + static_cast<int>(strlen(envelope)));
    }
    real.BeginForeignModify(node, result, details, subplan, flags);
}

// COPY has no plan.
HintSet hints_of_routed_rows(const ModifyTableState* node) {
    if (node->ps.plan == nullptr)
        return WriteScope::active() != nullptr ? WriteScope::active()->statement().hints : HintSet{};
    return hints_of(exec_rt_fetch(node->rootResultRelInfo->ri_RangeTableIndex, node->ps.state))
        .without(hints_refused_on_target(CMD_INSERT));
}

void begin_insert(ModifyTableState* node, ResultRelInfo* result) {
    real.BeginForeignInsert(node, result);
    if (!will_send(0))
        return;
    auto* state = static_cast<InsertState*>(result->ri_FdwState);
    if (state->table != result->ri_RelationDesc || state->prepared_name != nullptr || state->statement == nullptr ||
        strncmp(state->statement, "INSERT ", strlen("INSERT ")) != 0)
        elog(ERROR, "this postgres_fdw is not one that mssql_locks knows");
    const char* envelope =
        envelope_for({hints_of_routed_rows(node)}, state->table, compat::mapped_role(result, node->ps.state));
    state->statement = psprintf("%s%s", envelope, state->statement);
    state->statement_for_one_row = pstrdup(state->statement);
    state->end_of_values += static_cast<int>(strlen(envelope));
}

// postgres_fdw writes its statements for ANALYZE and TRUNCATE as it sends them. So their envelope goes ahead, on a scan
// that reads nothing, and its settings last for the shard's transaction.
void send_envelope_ahead(Relation table, Oid role, int level) {
    if (!will_send(0))
        return;
    EState* executor = CreateExecutorState();
    MemoryContext outer = MemoryContextSwitchTo(executor->es_query_cxt);
    auto* entry = makeNode(RangeTblEntry);
    entry->relid = RelationGetRelid(table);
    executor->es_range_table = list_make1(entry);
    const char* envelope = envelope_for({}, GetForeignServerIdByRelId(entry->relid), role, level);
    auto* plan = makeNode(ForeignScan);
    plan->scan.scanrelid = 1;
    plan->fdw_private = list_make3(makeString(psprintf("%sSELECT NULL WHERE false", envelope)), NIL, makeInteger(1));
    auto* scan = makeNode(ForeignScanState);
    scan->ss.ps.plan = &plan->scan.plan;
    scan->ss.ps.state = executor;
    scan->ss.ss_currentRelation = table;
    scan->ss.ss_ScanTupleSlot = MakeSingleTupleTableSlot(CreateTemplateTupleDesc(0), &TTSOpsHeapTuple);

    // The current user chooses the connection. An abort restores it too.
    Oid user = InvalidOid;
    int restrictions = 0;
    GetUserIdAndSecContext(&user, &restrictions);
    SetUserIdAndSecContext(role, restrictions | SECURITY_LOCAL_USERID_CHANGE);
    real.BeginForeignScan(scan, 0);
    SetUserIdAndSecContext(user, restrictions);
    real.IterateForeignScan(scan);
    real.EndForeignScan(scan);
    MemoryContextSwitchTo(outer);
    FreeExecutorState(executor);
}

// The sample is a read of the whole table, and must lock no more than it does at home.
bool begin_analysis(Relation table, AcquireSampleRowsFunc* sampler, BlockNumber* pages) {
    send_envelope_ahead(table, table->rd_rel->relowner, kSnapshot);
    return real.AnalyzeForeignTable(table, sampler, pages);
}

// They are all of one server.
void truncate_tables(List* tables, DropBehavior behavior, bool restarts_sequences) {
    send_envelope_ahead(static_cast<Relation>(linitial(tables)), GetUserId(), level_to_send());
    real.ExecForeignTruncate(tables, behavior, restarts_sequences);
}

// --- Hearing from the shard

bool is_failed_proof(const ErrorData& error) {
    if (error.context == nullptr || strstr(error.context, kProofName) == nullptr)
        return false;
    if (error.sqlerrcode == ERRCODE_UNDEFINED_OBJECT)
        return strstr(error.message, kProofType) != nullptr;
    // The message is in the shard's language, with its quotation marks.
    const char* name = error.sqlerrcode == ERRCODE_UNDEFINED_SCHEMA ? strstr(error.message, kSchemaName) : nullptr;
    const auto is_in_name = [](char c) { return isalnum(static_cast<unsigned char>(c)) != 0 || c == '_'; };
    return name != nullptr && (name == error.message || !is_in_name(name[-1])) &&
           !is_in_name(name[strlen(kSchemaName)]);
}

[[noreturn]] void explain_and_rethrow(MemoryContext memory) {
    MemoryContextSwitchTo(memory);
    ErrorData* error = CopyErrorData();
    if (!is_failed_proof(*error))
        PG_RE_THROW();
    FlushErrorState();
    error->sqlerrcode = ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
    error->detail = psprintf("It answered: %s", error->message);
    error->message = pstrdup("table hints cannot reach a foreign server that lacks mssql_locks");
    error->hint = pstrdup("Create or update the extension in that database, or remove the hints.");
    ReThrowError(error);
}

// Stands for any routine that may send a statement.
template <auto kRoutine, class Result, class... Arguments>
Result send(Arguments... arguments) {
    MemoryContext memory = CurrentMemoryContext;
    [[maybe_unused]] void* volatile result = nullptr;
    PG_TRY();
    {
        if constexpr (std::is_void_v<Result>)
            (real.*kRoutine)(arguments...);
        else
            result = (real.*kRoutine)(arguments...);
    }
    PG_CATCH();
    { explain_and_rethrow(memory); }
    PG_END_TRY();
    return static_cast<Result>(result);
}

// These three count the rows that are changed, for the choice of a deadlock's victim.
template <auto kRoutine>
TupleTableSlot* change_row(EState* executor, ResultRelInfo* result, TupleTableSlot* row, TupleTableSlot* source) {
    auto* changed = send<kRoutine, TupleTableSlot*>(executor, result, row, source);
    add_work_elsewhere(changed != nullptr ? 1 : 0);
    return changed;
}

TupleTableSlot** insert_rows(EState* executor, ResultRelInfo* result, TupleTableSlot** rows, TupleTableSlot** sources,
                             int* count) {
    auto** added = send<&FdwRoutine::ExecForeignBatchInsert, TupleTableSlot**>(executor, result, rows, sources, count);
    add_work_elsewhere(*count);
    return added;
}

TupleTableSlot* change_directly(ForeignScanState* node) {
    const uint64 before = node->ss.ps.state->es_processed;
    auto* row = send<&FdwRoutine::IterateDirectModify, TupleTableSlot*>(node);
    add_work_elsewhere(!TupIsNull(row) ? 1 : static_cast<int64>(node->ss.ps.state->es_processed - before));
    return row;
}

Datum wrapped_handler(FunctionCallInfo call) {
    auto* routines = castNode(FdwRoutine, DatumGetPointer(real_handler(call)));
    real = *routines;
    routines->BeginForeignScan = begin_scan<&FdwRoutine::BeginForeignScan>;
    routines->BeginDirectModify = begin_scan<&FdwRoutine::BeginDirectModify>;
    routines->BeginForeignModify = begin_modify;
    routines->BeginForeignInsert = begin_insert;
    routines->AnalyzeForeignTable = begin_analysis;
    routines->ExecForeignTruncate = truncate_tables;
    routines->IterateForeignScan = send<&FdwRoutine::IterateForeignScan>;
    routines->ForeignAsyncRequest = send<&FdwRoutine::ForeignAsyncRequest>;
    routines->ForeignAsyncConfigureWait = send<&FdwRoutine::ForeignAsyncConfigureWait>;
    routines->ForeignAsyncNotify = send<&FdwRoutine::ForeignAsyncNotify>;
    routines->ExecForeignInsert = change_row<&FdwRoutine::ExecForeignInsert>;
    routines->ExecForeignUpdate = change_row<&FdwRoutine::ExecForeignUpdate>;
    routines->ExecForeignDelete = change_row<&FdwRoutine::ExecForeignDelete>;
    routines->ExecForeignBatchInsert = insert_rows;
    routines->IterateDirectModify = change_directly;
    return PointerGetDatum(routines);
}

} // namespace

void wrap_postgres_fdw(FmgrInfo* function) {
    if (function->fn_nargs == 0 && function->fn_addr != wrapped_handler && is_postgres_fdw_handler(function->fn_oid))
        real_handler = std::exchange(function->fn_addr, wrapped_handler);
}

} // namespace mssql_locks
