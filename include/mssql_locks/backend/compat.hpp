// Every difference between the PostgreSQL versions that we support. Included by postgres.hpp.
#pragma once

#if PG_VERSION_NUM < 150001
#error "mssql_locks needs PostgreSQL 15.1 or later"
#endif

// Symbols are hidden by default. From 16 on, PostgreSQL's own macro makes exceptions.
#if PG_VERSION_NUM < 160000
#undef PGDLLEXPORT
#define PGDLLEXPORT __attribute__((visibility("default")))
#endif

namespace mssql_locks::compat {

#if PG_VERSION_NUM >= 160000
using UpdateIndexes = TU_UpdateIndexes;
#else
using UpdateIndexes = bool;
#endif

// A callback for the walkers of nodeFuncs.h, which before 16 declare no parameters for it.
template <class Context>
auto walker(bool (*visit)(Node*, Context*)) {
#if PG_VERSION_NUM >= 160000
    using Callback = tree_walker_callback;
#else
    using Callback = bool (*)();
#endif
    return reinterpret_cast<Callback>(reinterpret_cast<void (*)()>(visit));
}

inline int proc_number(const PGPROC* proc) {
    return static_cast<int>(proc - ProcGlobal->allProcs);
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

} // namespace mssql_locks::compat
