#include "mssql_locks/hints/inlining.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/hints/raw_statement.hpp"
#include "mssql_locks/hints/stored_hints.hpp"

extern "C" {
#include "catalog/pg_language.h"
#include "rewrite/rewriteHandler.h"
}

namespace mssql_locks {

namespace {

struct Search {
    bool body_has_hints = false;
    List* views_seen = NIL;
};

bool is_table(char kind) {
    return kind == RELKIND_RELATION || kind == RELKIND_PARTITIONED_TABLE;
}

bool stores_hints_to_push(Node* node, Search* search);

bool view_stores_hints_to_push(Oid view, Search* search) {
    if (view < FirstNormalObjectId || list_member_oid(search->views_seen, view))
        return false;
    search->views_seen = lappend_oid(search->views_seen, view);
    Relation opened = try_relation_open(view, AccessShareLock);
    if (opened == nullptr)
        return false;
    const bool result = stores_hints_to_push(reinterpret_cast<Node*>(get_view_query(opened)), search);
    relation_close(opened, NoLock);
    return result;
}

// In an analyzed query.
bool stores_hints_to_push(Node* node, Search* search) {
    if (node == nullptr)
        return false;
    if (IsA(node, Query))
        return query_tree_walker(castNode(Query, node), compat::walker(stores_hints_to_push), search,
                                 QTW_EXAMINE_RTES_BEFORE | QTW_IGNORE_JOINALIASES);
    if (!IsA(node, RangeTblEntry))
        return expression_tree_walker(node, compat::walker(stores_hints_to_push), search);
    const auto* entry = castNode(RangeTblEntry, node);
    return (has_stored_hints(entry) && !is_table(entry->relkind)) ||
           (entry->relkind == RELKIND_VIEW && view_stores_hints_to_push(entry->relid, search));
}

// In a raw one.
bool may_have_hints_to_push(Node* node, Search* search) {
    if (node == nullptr || IsA(node, LockingClause))
        return false;
    if (IsA(node, CommonTableExpr) && search->body_has_hints)
        return true;
    if (!IsA(node, RangeVar))
        return raw_expression_tree_walker(node, compat::walker(may_have_hints_to_push), search);
    const Oid relation = RangeVarGetRelid(castNode(RangeVar, node), NoLock, true);
    const char kind = get_rel_relkind(relation);
    if (search->body_has_hints)
        return !is_table(kind) || relation < FirstNormalObjectId;
    return kind == RELKIND_VIEW && view_stores_hints_to_push(relation, search);
}

// The names in such a function mean the same to the caller as to the function.
bool may_be_inlined(HeapTuple row) {
    const auto* function = reinterpret_cast<Form_pg_proc>(GETSTRUCT(row));
    return function->prolang == SQLlanguageId && function->proretset && function->provolatile != PROVOLATILE_VOLATILE &&
           !function->prosecdef && heap_attisnull(row, Anum_pg_proc_proconfig, nullptr);
}

bool has_hints_to_push(HeapTuple row) {
    Search search;
    bool is_null = false;
    if (const Datum stored = SysCacheGetAttr(PROCOID, row, Anum_pg_proc_prosqlbody, &is_null); !is_null)
        return stores_hints_to_push(static_cast<Node*>(stringToNode(TextDatumGetCString(stored))), &search);
    const Datum source = SysCacheGetAttr(PROCOID, row, Anum_pg_proc_prosrc, &is_null);
    const char* body = is_null ? "" : TextDatumGetCString(source);
    const List* statements = try_to_parse(body, RAW_PARSE_DEFAULT);
    if (list_length(statements) != 1 || !IsA(linitial_node(RawStmt, statements)->stmt, SelectStmt))
        return false; // never inlined
    search.body_has_hints = may_hold_hint(body) && HintedText(body, body).has_hints();
    return may_have_hints_to_push(linitial_node(RawStmt, statements)->stmt, &search);
}

} // namespace

bool must_not_be_inlined(Oid function) {
    if (function < FirstNormalObjectId || !IsTransactionState() || !is_extension_installed())
        return false;
    HeapTuple row = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
    if (!HeapTupleIsValid(row))
        return false;
    bool result = false;
    if (may_be_inlined(row)) {
        // The caller's context may live as long as the session.
        MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "table hints", ALLOCSET_DEFAULT_SIZES);
        MemoryContext caller = MemoryContextSwitchTo(scratch);
        result = has_hints_to_push(row);
        MemoryContextSwitchTo(caller);
        MemoryContextDelete(scratch);
    }
    ReleaseSysCache(row);
    return result;
}

} // namespace mssql_locks
