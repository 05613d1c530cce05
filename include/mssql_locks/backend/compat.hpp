// Every difference between the PostgreSQL versions that we support. Included by postgres.hpp.
#pragma once

#if PG_VERSION_NUM < 150002
#error "mssql_locks needs PostgreSQL 15.2 or later"
#endif

// Symbols are hidden by default. From 16 on, PostgreSQL's own macro makes exceptions.
#if PG_VERSION_NUM < 160000
#undef PGDLLEXPORT
#define PGDLLEXPORT __attribute__((visibility("default")))
#endif

#if PG_VERSION_NUM >= 180000
extern "C" {
#include "commands/explain_format.h"
#include "commands/explain_state.h"
}
#endif

namespace mssql_locks::compat {

#if PG_VERSION_NUM >= 160000
using UpdateIndexes = TU_UpdateIndexes;
#else
using UpdateIndexes = bool;
#endif

// Whether stmt_location lies just after the semicolon before, and not at the first token.
inline constexpr bool kStatementsIncludeLeadingComments = PG_VERSION_NUM < 180000;

// Whether DECLARE and CREATE TABLE AS call the analysis hook as they run, as EXPLAIN does.
inline constexpr bool kAnalyzesContainedQueriesAgain = PG_VERSION_NUM >= 180000;

// What the planner does by itself: it seeks on "a = 1 OR a = 2" as on a list, expects a B-tree scan to skip from one
// value of a column to the next, and reads a table once where it is joined to itself by a unique key.
inline constexpr bool kTurnsAlternativesIntoLists = PG_VERSION_NUM >= 180000;
inline constexpr bool kExpectsSkipScans = PG_VERSION_NUM >= 180000;
inline constexpr bool kRemovesSelfJoins = PG_VERSION_NUM >= 180000;

// Whether a B-tree's path always has the lists on its later columns, and is not charged for their combinations.
inline constexpr bool kSeeksOnEveryList = PG_VERSION_NUM >= 170000;

// The right to CLUSTER, REINDEX, VACUUM and LOCK another role's table.
#if PG_VERSION_NUM >= 170000
inline constexpr AclMode kMaintain = ACL_MAINTAIN;
#else
inline constexpr AclMode kMaintain = ACL_NO_RIGHTS;
#endif

// A callback for the walkers of nodeFuncs.h, which before 16 declare no parameters for it.
template <class Visited, class Context>
auto walker(bool (*visit)(Visited*, Context*)) {
#if PG_VERSION_NUM >= 160000
    using Callback = bool (*)(Visited*, void*);
#else
    using Callback = bool (*)();
#endif
    return reinterpret_cast<Callback>(reinterpret_cast<void (*)()>(visit));
}

// JSON_ARRAY(SELECT ...) in a raw parse tree, which analysis turns into a sublink.
inline std::optional<int> location_of_json_subquery([[maybe_unused]] Node* node) {
#if PG_VERSION_NUM >= 160000
    if (IsA(node, JsonArrayQueryConstructor))
        return castNode(JsonArrayQueryConstructor, node)->location;
#endif
    return std::nullopt;
}

inline int proc_number(const PGPROC* proc) {
    return static_cast<int>(proc - ProcGlobal->allProcs);
}

// A backend's entry in the array behind pg_stat_activity, of which PostgreSQL exports only our own. May be null.
inline const PgBackendStatus* status_of(const PGPROC* proc) {
#if PG_VERSION_NUM >= 170000
    return MyBEEntry - MyProcNumber + proc_number(proc);
#else
    const BackendId backend = static_cast<const volatile PGPROC*>(proc)->backendId;
    return backend > 0 ? MyBEEntry - MyBackendId + backend : nullptr;
#endif
}

// The two halves of a virtual transaction id, as one number. 0 outside a transaction.
inline int64 transaction_number(const volatile PGPROC* proc) {
#if PG_VERSION_NUM >= 170000
    const int64 backend = proc->vxid.procNumber;
    const int64 local = proc->vxid.lxid;
#else
    const int64 backend = proc->backendId;
    const int64 local = proc->lxid;
#endif
    return local == InvalidLocalTransactionId ? 0 : (backend << 32) | local;
}

inline bool owns_relation(Oid relation, Oid role) {
#if PG_VERSION_NUM >= 160000
    return object_ownercheck(RelationRelationId, relation, role);
#else
    return pg_class_ownercheck(relation, role);
#endif
}

inline bool owns_database(Oid database, Oid role) {
#if PG_VERSION_NUM >= 160000
    return object_ownercheck(DatabaseRelationId, database, role);
#else
    return pg_database_ownercheck(database, role);
#endif
}

inline bool may_create_in_schema(Oid schema, Oid role) {
#if PG_VERSION_NUM >= 160000
    return object_aclcheck(NamespaceRelationId, schema, role, ACL_CREATE) == ACLCHECK_OK;
#else
    return pg_namespace_aclcheck(schema, role, ACL_CREATE) == ACLCHECK_OK;
#endif
}

// False after the last. Only for datums that are passed by value.
inline bool next_sorted_datum(Tuplesortstate* sorted, Datum& value) {
    bool is_null = false;
#if PG_VERSION_NUM >= 160000
    return tuplesort_getdatum(sorted, true, false, &value, &is_null, nullptr);
#else
    return tuplesort_getdatum(sorted, true, &value, &is_null, nullptr);
#endif
}

inline bool holds_native_lock(const LOCKTAG* tag, LOCKMODE mode) {
#if PG_VERSION_NUM >= 170000
    return LockHeldByMe(tag, mode, false);
#else
    return LockHeldByMe(tag, mode);
#endif
}

// The role whose privileges on an entry of the range table count. InvalidOid for an entry that needs none.
inline Oid checked_role(const PlannedStmt* statement, RangeTblEntry* entry) {
#if PG_VERSION_NUM >= 160000
    const auto* needs = entry->perminfoindex == 0 ? nullptr : getRTEPermissionInfo(statement->permInfos, entry);
#else
    const auto* needs = statement == nullptr ? nullptr : entry;
#endif
    if (needs == nullptr || needs->requiredPerms == 0)
        return InvalidOid;
    return OidIsValid(needs->checkAsUser) ? needs->checkAsUser : GetUserId();
}

// The role whose user mapping postgres_fdw takes for a scan, and for the target of a write.
inline Oid mapped_role([[maybe_unused]] const ForeignScan* scan, [[maybe_unused]] const RangeTblEntry* entry) {
#if PG_VERSION_NUM >= 160000
    const Oid role = scan->checkAsUser;
#else
    const Oid role = entry->checkAsUser;
#endif
    return OidIsValid(role) ? role : GetUserId();
}

inline Oid mapped_role(ResultRelInfo* result, EState* executor) {
#if PG_VERSION_NUM >= 160000
    return ExecGetResultRelCheckAsUser(result, executor);
#else
    const ResultRelInfo* listed = result->ri_RangeTableIndex != 0 ? result : result->ri_RootResultRelInfo;
    return mapped_role(nullptr, exec_rt_fetch(listed->ri_RangeTableIndex, executor));
#endif
}

inline void check_privileges(const PlannedStmt* statement) {
#if PG_VERSION_NUM >= 160000
    ExecCheckPermissions(statement->rtable, statement->permInfos, true);
#else
    ExecCheckRTPerms(statement->rtable, true);
#endif
}

// A custom scan's own slot is virtual, and so has no system columns. Call both, when it is created and when it begins.
inline void ask_for_heap_slot([[maybe_unused]] CustomScanState* node) {
#if PG_VERSION_NUM >= 160000
    node->slotOps = &TTSOpsBufferHeapTuple;
#endif
}

// Compiling the projection again is much of the cost of a lookup, so that keeps the one for a virtual slot. Returns
// whether it has, and the scan must then deform each row itself. A lone column's has a short cut that insists on one.
inline bool install_heap_slot([[maybe_unused]] CustomScanState* node) {
#if PG_VERSION_NUM < 160000
    ScanState* scan = &node->ss;
    const Plan* plan = scan->ps.plan;
    ExecInitScanTupleSlot(scan->ps.state, scan, RelationGetDescr(scan->ss_currentRelation), &TTSOpsBufferHeapTuple);
    if (plan->plan_rows <= 1 && plan->qual == NIL && list_length(plan->targetlist) > 1 &&
        scan->ps.ps_ProjInfo != nullptr && scan->ps.state->es_epq_active == nullptr)
        return true;
    scan->ps.subPlan = NIL;
    ExecAssignScanProjectionInfo(scan);
    scan->ps.qual = ExecInitQual(plan->qual, &scan->ps);
#endif
    return false;
}

// Descends to the leaf where the key belongs, and returns it locked for reading. Invalid if the index is empty.
inline Buffer search_btree(Relation index, BTScanInsert key) {
    Buffer leaf = InvalidBuffer;
#if PG_VERSION_NUM >= 170000
    _bt_freestack(_bt_search(index, nullptr, key, &leaf, BT_READ));
#elif PG_VERSION_NUM >= 160000
    _bt_freestack(_bt_search(index, nullptr, key, &leaf, BT_READ, nullptr));
#else
    _bt_freestack(_bt_search(index, key, &leaf, BT_READ, nullptr));
#endif
    return leaf;
}

inline IndexScanDesc begin_index_scan(Relation table, Relation index, Snapshot snapshot, int keys, int order_keys) {
#if PG_VERSION_NUM >= 180000
    return index_beginscan(table, index, snapshot, nullptr, keys, order_keys);
#else
    return index_beginscan(table, index, snapshot, keys, order_keys);
#endif
}

// Goes through the pages of a bitmap that is this process's own.
class BitmapCursor {
public:
    bool is_open() const { return iterator_ != nullptr; }
    BlockNumber page() const { return result().blockno; }
    bool needs_recheck() const { return result().recheck; }

#if PG_VERSION_NUM >= 180000
    void open(TIDBitmap* bitmap) {
        iterator_ = tbm_begin_private_iterate(bitmap);
    }
    void close() {
        if (is_open())
            tbm_end_private_iterate(std::exchange(iterator_, nullptr));
    }
    bool next() {
        return tbm_private_iterate(iterator_, &result_);
    }
    bool offers_whole_page() const {
        return result_.lossy;
    }

    // Of a page that is not offered whole. Returns what use(offsets, count) does.
    template <class Use>
    int with_offsets(Use use) {
        std::array<OffsetNumber, TBM_MAX_TUPLES_PER_PAGE> offsets;
        return use(offsets.data(), tbm_extract_page_tuple(&result_, offsets.data(), offsets.size()));
    }

private:
    const TBMIterateResult& result() const {
        return result_;
    }

    TBMPrivateIterator* iterator_ = nullptr;
    TBMIterateResult result_{};
#else
    void open(TIDBitmap* bitmap) {
        iterator_ = tbm_begin_iterate(bitmap);
    }
    void close() {
        if (is_open())
            tbm_end_iterate(std::exchange(iterator_, nullptr));
    }
    bool next() {
        return (result_ = tbm_iterate(iterator_)) != nullptr;
    }
    bool offers_whole_page() const {
        return result_->ntuples < 0;
    }

    template <class Use>
    int with_offsets(Use use) {
        return use(result_->offsets, result_->ntuples);
    }

private:
    const TBMIterateResult& result() const {
        return *result_;
    }

    TBMIterator* iterator_ = nullptr;
    const TBMIterateResult* result_ = nullptr;
#endif
};

// The nodes of a path that a setting such as enable_seqscan forbids, unless they are part of its costs.
inline int uncharged_disabled_nodes([[maybe_unused]] const Path* path) {
#if PG_VERSION_NUM >= 180000
    return path->disabled_nodes;
#else
    return 0;
#endif
}

// An estimate, unless the array is a constant.
inline double array_length([[maybe_unused]] PlannerInfo* root, Node* array) {
#if PG_VERSION_NUM >= 170000
    return estimate_array_length(root, array);
#else
    return estimate_array_length(array);
#endif
}

inline bool sorts_bytewise(Oid collation) {
#if PG_VERSION_NUM >= 180000
    return OidIsValid(collation) && pg_newlocale_from_collation(collation)->collate_is_c;
#else
    return lc_collate_is_c(collation);
#endif
}

// A column whose NOT NULL is NOT VALID is marked like any other, and may hold nulls.
inline bool is_never_null(TupleDesc table, AttrNumber column) {
#if PG_VERSION_NUM >= 180000
    return TupleDescCompactAttr(table, column - 1)->attnullability == ATTNULLABLE_VALID;
#else
    return TupleDescAttr(table, column - 1)->attnotnull;
#endif
}

} // namespace mssql_locks::compat
