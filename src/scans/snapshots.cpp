#include "mssql_locks/scans/snapshots.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/settings.hpp"
#include "mssql_locks/keys/fresh_snapshot.hpp"
#include "mssql_locks/keys/table_info.hpp"

namespace mssql_locks {

namespace {

int alterations_running = 0;

// How a transaction began. Each holds for the transaction that it names.
struct Beginning {
    int64 transaction = 0;
    bool is_at_snapshot = false;
};

Beginning block;        // at BEGIN, by mssql_locks.isolation_level alone
Beginning first_access; // of an enabled table

// For SNAPSHOT in a transaction that PostgreSQL runs at READ COMMITTED.
Snapshot own_snapshot = nullptr;

// For READ COMMITTED SNAPSHOT in one that it runs at a higher level. It lies in its executor's memory.
struct StatementSnapshot {
    const EState* executor;
    Snapshot snapshot;
    MemoryContextCallback on_reset;
    StatementSnapshot* older;
};

StatementSnapshot* statement_snapshots = nullptr;

void forget_statement_snapshot(void* ended) {
    StatementSnapshot** link = &statement_snapshots;
    while (*link != ended)
        link = &(*link)->older;
    *link = (*link)->older;
}

Snapshot statement_snapshot_of(const EState& executor) {
    for (const StatementSnapshot* known = statement_snapshots; known != nullptr; known = known->older) {
        if (known->executor == &executor)
            return known->snapshot;
    }
    Snapshot snapshot = make_in_context<FreshSnapshot>(executor.es_snapshot)->take();
    auto* added = make_in_context<StatementSnapshot>(&executor, snapshot, MemoryContextCallback{}, statement_snapshots);
    added->on_reset = {forget_statement_snapshot, added, nullptr};
    MemoryContextRegisterResetCallback(CurrentMemoryContext, &added->on_reset);
    statement_snapshots = added;
    return snapshot;
}

// The first use of an enabled table decides, but as in SQL Server it is too late to ask for a snapshot after a BEGIN
// that has provided for none.
bool begins_at_snapshot(int64 transaction) {
    if (block.transaction == transaction && (block.is_at_snapshot || !IsolationUsesXactSnapshot()))
        return block.is_at_snapshot;
    return transaction_level() == Level::Snapshot || native_level() == Level::Snapshot || only_reads_snapshots();
}

bool asks_for_snapshot() {
    return (settings.isolation_level == kSnapshot || settings.snapshot_isolation) &&
           transaction_level() == Level::Snapshot;
}

bool sets_isolation_level(const VariableSetStmt* set) {
    constexpr const char* kName = "transaction_isolation";
    if (set->kind != VAR_SET_MULTI || strcmp(set->name, "TRANSACTION") != 0)
        return set->name != nullptr && pg_strcasecmp(set->name, kName) == 0;
    return std::any_of(list_head(set->args), list_head(set->args) + list_length(set->args), [](const ListCell& cell) {
        return strcmp(static_cast<const DefElem*>(cell.ptr_value)->defname, kName) == 0;
    });
}

void suggest_setting(void* /*argument*/) {
    if (geterrcode() == ERRCODE_ACTIVE_SQL_TRANSACTION)
        errhint("For tables that have locking enabled, %s can be set at any point of a transaction.",
                kIsolationLevelSetting);
}

Oid file_of(HeapTuple pg_class_row) {
    return reinterpret_cast<Form_pg_class>(GETSTRUCT(pg_class_row))->relfilenode;
}

// The snapshot keeps the catalog's old rows as it does any others.
bool has_new_storage(Oid table, Snapshot snapshot) {
    HeapTuple current = SearchSysCache1(RELOID, ObjectIdGetDatum(table));
    if (!HeapTupleIsValid(current))
        return false;
    const Oid file = file_of(current);
    const TransactionId changer = HeapTupleHeaderGetXmin(current->t_data);
    ReleaseSysCache(current);
    if (TransactionIdIsCurrentTransactionId(changer) || !XidInMVCCSnapshot(changer, snapshot))
        return false;

    ScanKeyData key;
    ScanKeyInit(&key, Anum_pg_class_oid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(table));
    Relation catalog = table_open(RelationRelationId, AccessShareLock);
    SysScanDesc scan = systable_beginscan(catalog, ClassOidIndexId, true, snapshot, 1, &key);
    HeapTuple former = systable_getnext(scan);
    const bool differs = HeapTupleIsValid(former) && file_of(former) != file;
    systable_endscan(scan);
    table_close(catalog, AccessShareLock);
    return differs;
}

} // namespace

void run_with_validation(const UtilityCall& call) {
    ++alterations_running;
    PG_TRY();
    { call.run(); }
    PG_FINALLY();
    { --alterations_running; }
    PG_END_TRY();
}

// Nothing but its text tells it from the queries of the functions that the command calls. See RI_Initial_Check().
bool is_validation_query(const char* source) {
    constexpr std::string_view kBeginning = "SELECT fk.\"";
    return unlikely(alterations_running != 0) && source != nullptr &&
           strncmp(source, kBeginning.data(), kBeginning.size()) == 0;
}

void run_set(const UtilityCall& call) {
    ErrorContextCallback callback{error_context_stack, suggest_setting, nullptr};
    if (FirstSnapshotSet && sets_isolation_level(castNode(VariableSetStmt, call.statement->utilityStmt)) &&
        is_extension_installed())
        error_context_stack = &callback;
    call.run();
    error_context_stack = callback.previous;
}

void note_transaction_command(const Node* command) {
    if (IsA(command, TransactionStmt)) {
        const TransactionStmtKind kind = reinterpret_cast<const TransactionStmt*>(command)->kind;
        const int64 current = compat::transaction_number(MyProc);
        if ((kind == TRANS_STMT_BEGIN || kind == TRANS_STMT_START) && block.transaction != current)
            block = {current, settings.isolation_level == kSnapshot};
    } else if (IsA(command, VariableSetStmt)) {
        const auto* set = reinterpret_cast<const VariableSetStmt*>(command);
        if (set->kind != VAR_SET_MULTI || strcmp(set->name, "TRANSACTION SNAPSHOT") != 0)
            return;
        // A snapshot is imported in order to be read. As settings, these end with the transaction and reach workers.
        for (const auto& [name, value] :
             {std::pair(kImportedSnapshotSetting, "on"), {kIsolationLevelSetting, "default"}})
            set_config_option(name, value, PGC_SUSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, 0, false);
    }
}

// Cursors have been closed or stored by then. After an abort, its resource owner frees it.
void follow_own_snapshot(XactEvent event) {
    Snapshot ended = std::exchange(own_snapshot, nullptr);
    if (ended != nullptr && event != XACT_EVENT_ABORT && event != XACT_EVENT_PARALLEL_ABORT)
        UnregisterSnapshotFromOwner(ended, TopTransactionResourceOwner);
}

void check_snapshot_access(Oid table, Snapshot snapshot) {
    if (!is_locking_enabled(table))
        return;
    if (const int64 current = compat::transaction_number(MyProc); first_access.transaction != current)
        first_access = {current, begins_at_snapshot(current)};
    if (!asks_for_snapshot())
        return;
    if (!first_access.is_at_snapshot)
        ereport(ERROR, errcode(ERRCODE_ACTIVE_SQL_TRANSACTION),
                errmsg("cannot turn to SNAPSHOT in a transaction that began at another level"),
                errdetail("It has no snapshot to return to (SQL Server error 3951)."),
                settings.isolation_level == kSnapshot
                    ? errhint("Set %s before BEGIN.", kIsolationLevelSetting)
                    : errhint("Set mssql_locks.snapshot_isolation before the transaction's first query."));
    if (needs_own_snapshot(Level::Snapshot)) {
        if (own_snapshot == nullptr)
            own_snapshot = RegisterSnapshotOnOwner(snapshot, TopTransactionResourceOwner);
        snapshot = own_snapshot;
    }
    if (has_new_storage(table, snapshot))
        ereport(
            ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
            errmsg("could not serialize access due to a concurrent change of table \"%s\"", get_rel_name(table)),
            errdetail("It has been truncated or rewritten since this transaction's snapshot (SQL Server error 3961)."),
            errhint("Run the transaction again."));
}

void check_snapshot_access(const QueryDesc* query) {
    if (likely(first_access.transaction == compat::transaction_number(MyProc) && !asks_for_snapshot()) ||
        query->snapshot == InvalidSnapshot)
        return;
    ListCell* cell = nullptr;
    foreach (cell, query->plannedstmt->rtable) {
        if (const auto* entry = lfirst_node(RangeTblEntry, cell); entry->rtekind == RTE_RELATION)
            check_snapshot_access(entry->relid, query->snapshot);
    }
}

Snapshot snapshot_for(Level level, const EState& executor) {
    if (likely(!needs_own_snapshot(level)))
        return executor.es_snapshot;
    if (level != Level::Snapshot)
        return statement_snapshot_of(executor);
    if (own_snapshot == nullptr)
        own_snapshot = RegisterSnapshotOnOwner(executor.es_snapshot, TopTransactionResourceOwner);
    // It sees as much of this transaction as the statement does.
    auto* snapshot = make_in_context<SnapshotData>(*own_snapshot);
    snapshot->curcid = executor.es_snapshot->curcid;
    return snapshot;
}

void forgo_workers_for_own_snapshot(QueryDesc* query, bool has_hints) {
    if (likely(!query->plannedstmt->parallelModeNeeded) ||
        !(needs_own_snapshot(transaction_level()) || (has_hints && needs_own_snapshot(read_committed_level()))))
        return;
    query->plannedstmt = make_in_context<PlannedStmt>(*query->plannedstmt);
    query->plannedstmt->parallelModeNeeded = false;
}

void check_own_snapshot_sees(Relation table, TupleTableSlot* row) {
    if (own_snapshot == nullptr || transaction_level() != Level::Snapshot)
        return;
    const TransactionId creator = HeapTupleHeaderGetXmin(ExecFetchSlotHeapTuple(row, false, nullptr)->t_data);
    if (!TransactionIdIsCurrentTransactionId(creator) && XidInMVCCSnapshot(creator, own_snapshot))
        raise_update_conflict(table);
}

} // namespace mssql_locks
