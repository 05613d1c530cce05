#include "mssql_locks/shards/receiving.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/sql_function.hpp"
#include "mssql_locks/backend/waiting.hpp"
#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/shards/envelope.hpp"

extern "C" {
#include "tcop/pquery.h"
#include "tcop/utility.h"
}

namespace mssql_locks {

namespace {

// Null stands for the session's own default. All of these are settings that any user may change.
void set_local(const char* name, const char* value) {
    set_config_option(name, value, PGC_USERSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, 0, false);
}

void adopt_settings(const Envelope& envelope) {
    constexpr std::array<const char*, 6> kLevels = {"default",         "read uncommitted", "read committed",
                                                    "repeatable read", "serializable",     "snapshot"};
    set_local(kIsolationLevelSetting, kLevels[envelope.level]);
    set_local("mssql_locks.read_committed_snapshot", envelope.reads_committed_snapshot ? "on" : "off");
    // The transaction has one snapshot in any case. Whether it may turn to it has been decided at home.
    set_local("mssql_locks.snapshot_isolation", "on");
    const bool has_timeout = envelope.timeout >= 0 || envelope.native_timeout > 0;
    set_local("mssql_locks.lock_timeout", has_timeout ? psprintf("%d", envelope.timeout) : nullptr);
    set_local("lock_timeout", envelope.native_timeout > 0 ? psprintf("%d", envelope.native_timeout) : nullptr);
    set_local("mssql_locks.deadlock_priority", psprintf("%d", envelope.priority));
    // postgres_fdw passes no warning on, so a hint would be dropped in silence.
    set_local("mssql_locks.bad_hints", "error");
    work_for(envelope.home);
}

struct TableReference {
    long number;
    Query* query;
    Index position;
};

struct TableSearch {
    ContextArray<TableReference> found;
    long subquery = 0; // the number of the innermost
};

// postgres_fdw numbers the tables of a join by their places at home, as r1, r2 and so on. One that is alone in a
// subquery has no alias, and the subquery has its number, as s1.
long number_of(const RangeTblEntry* entry, const TableSearch& search) {
    return entry->alias != nullptr ? strtol(entry->alias->aliasname + 1, nullptr, 10) : search.subquery;
}

bool find_tables(Node* node, TableSearch* search) {
    if (node == nullptr)
        return false;
    if (!IsA(node, Query))
        return expression_tree_walker(node, compat::walker(find_tables), search);
    auto* query = castNode(Query, node);
    ListCell* cell = nullptr;
    foreach (cell, query->rtable) {
        const auto* entry = lfirst_node(RangeTblEntry, cell);
        if (entry->rtekind == RTE_RELATION && entry->relkind != RELKIND_COMPOSITE_TYPE) {
            search->found.push_back(
                {number_of(entry, *search), query, static_cast<Index>(foreach_current_index(cell) + 1)});
        } else if (entry->rtekind == RTE_SUBQUERY) {
            check_stack_depth();
            const long outer = std::exchange(search->subquery, number_of(entry, *search));
            find_tables(reinterpret_cast<Node*>(entry->subquery), search);
            search->subquery = outer;
        }
    }
    return query_tree_walker(query, compat::walker(find_tables), search,
                             QTW_IGNORE_JOINALIASES | QTW_IGNORE_RT_SUBQUERIES);
}

void give_orders(const TableOrders& orders, const TableReference& reference) {
    Query* query = reference.query;
    RangeTblEntry* entry = rt_fetch(reference.position, query->rtable);
    const bool is_target = static_cast<int>(reference.position) == query->resultRelation;
    if (is_target && !orders.hints.empty() &&
        (entry->relkind == RELKIND_VIEW || orders.hints.has_any(hints_refused_on_target(query->commandType))))
        ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("table hints from another server cannot apply to a write to \"%s\"", get_rel_name(entry->relid)),
                entry->relkind == RELKIND_VIEW ? errhint("Let the foreign table name a table, and not a view.") : 0);
    if (!orders.hints.empty())
        set_hints(entry, orders.hints);
    if (orders.path_hints != nullptr)
        set_path_hints(entry, orders.path_hints);
    if (RowMarkClause* mark = get_parse_rowmark(query, reference.position))
        mark->waitPolicy = std::max(mark->waitPolicy, orders.wait_policy);
}

void give_orders(const Envelope& envelope, Query* query) {
    TableSearch search;
    find_tables(reinterpret_cast<Node*>(query), &search);
    const ContextArray<TableReference>& references = search.found;
    if (references.size() != envelope.tables.size())
        ereport(ERROR, errcode(ERRCODE_SYNTAX_ERROR),
                errmsg("the statement has %zu tables, but came with hints for %zu", references.size(),
                       envelope.tables.size()));
    std::sort(references.begin(), references.end(),
              [](const TableReference& a, const TableReference& b) { return a.number < b.number; });
    for (std::size_t i = 0; i < references.size(); ++i)
        give_orders(envelope.tables[i], references[i]);

    // The proof has served, and the planner does less for a query that has a WITH.
    if (list_length(query->cteList) != 1 || query->hasModifyingCTE)
        return;
    const auto* proof = linitial_node(CommonTableExpr, query->cteList);
    if (proof->cterefcount == 0 && strcmp(proof->ctename, kProofName) == 0)
        query->cteList = NIL;
}

// A worker has its leader's settings. A failed transaction cannot read the catalogs.
std::optional<Envelope> envelope_to_open(const char* source) {
    if (IsInParallelMode() || !IsTransactionState() || !is_extension_installed())
        return std::nullopt;
    return read_envelope(source);
}

} // namespace

void open_envelope(const char* source, Query* query) {
    if (likely(!may_have_envelope(source)))
        return;
    const std::optional<Envelope> envelope = envelope_to_open(source);
    if (!envelope)
        return;
    adopt_settings(*envelope);
    // What the transaction has changed here is part of the figure from home.
    add_work_elsewhere(envelope->work - static_cast<int64>(current_stake().work));
    if (query->commandType == CMD_UTILITY)
        query = UtilityContainsQuery(query->utilityStmt);
    if (query != nullptr && !envelope->tables.empty())
        give_orders(*envelope, query);
}

void reopen_envelope(const char* source) {
    if (likely(!may_have_envelope(source)))
        return;
    if (const std::optional<Envelope> envelope = envelope_to_open(source))
        adopt_settings(*envelope);
}

// Whatever runs in a portal has had its settings, and may have changed them since.
void open_envelope_early() {
    if (ActivePortal == nullptr)
        reopen_envelope(debug_query_string);
}

SQL_FUNCTION(reads_envelopes) {
    require_preload();
    PG_RETURN_BOOL(PG_GETARG_INT32(0) == kEnvelopeVersion);
}

} // namespace mssql_locks
