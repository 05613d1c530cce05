#include "mssql_locks/scans/snapshots.hpp"

#include "mssql_locks/backend/settings.hpp"
#include "mssql_locks/keys/table_info.hpp"
#include "mssql_locks/scans/isolation.hpp"

namespace mssql_locks {

namespace {

int alterations_running = 0;

// The last transaction that has used an enabled table at REPEATABLE READ, and whether it began on its snapshot.
int64 started_transaction = 0;
bool started_on_snapshot = false;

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

// As a setting, it ends with the transaction and reaches parallel workers.
void note_snapshot_import(const Node* command) {
    const auto* setting = IsA(command, VariableSetStmt) ? reinterpret_cast<const VariableSetStmt*>(command) : nullptr;
    if (setting != nullptr && setting->kind == VAR_SET_MULTI && strcmp(setting->name, "TRANSACTION SNAPSHOT") == 0)
        set_config_option(kImportedSnapshotSetting, "on", PGC_SUSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, 0, false);
}

void check_snapshot_access(Oid table, Snapshot snapshot) {
    if (XactIsoLevel != XACT_REPEATABLE_READ || !is_locking_enabled(table))
        return;
    if (const int64 current = compat::transaction_number(MyProc);
        std::exchange(started_transaction, current) != current)
        started_on_snapshot = reads_versions();
    if (!settings.snapshot_isolation)
        return;
    if (!started_on_snapshot)
        ereport(ERROR, errcode(ERRCODE_ACTIVE_SQL_TRANSACTION),
                errmsg("cannot turn to SNAPSHOT in a transaction that has used current rows"),
                errdetail("Its snapshot is older than what it has seen (SQL Server error 3951)."),
                errhint("Set mssql_locks.snapshot_isolation before the transaction's first query."));
    if (has_new_storage(table, snapshot))
        ereport(
            ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
            errmsg("could not serialize access due to a concurrent change of table \"%s\"", get_rel_name(table)),
            errdetail("It has been truncated or rewritten since this transaction's snapshot (SQL Server error 3961)."),
            errhint("Run the transaction again."));
}

void check_snapshot_access(const QueryDesc* query) {
    if (likely(XactIsoLevel != XACT_REPEATABLE_READ) || query->snapshot == InvalidSnapshot)
        return;
    ListCell* cell = nullptr;
    foreach (cell, query->plannedstmt->rtable) {
        if (const auto* entry = lfirst_node(RangeTblEntry, cell); entry->rtekind == RTE_RELATION)
            check_snapshot_access(entry->relid, query->snapshot);
    }
}

} // namespace mssql_locks
