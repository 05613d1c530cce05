#include "mssql_locks/hints/pushing.hpp"

#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/hints/index_names.hpp"
#include "mssql_locks/hints/row_sources.hpp"
#include "mssql_locks/hints/stored_hints.hpp"
#include "mssql_locks/hints/views.hpp"

namespace mssql_locks {

namespace {

// What the references to one WITH query ask for.
struct Demand {
    HintSet of_any;
    HintSet of_all{~std::uint32_t{0}};
};

struct Frame : QueryChain {
    Demand* demands;   // for each of the query's WITH queries
    HintSet inherited; // from the views and WITH queries that it is part of
};

bool is_view(const RangeTblEntry* entry) {
    return entry->rtekind == RTE_RELATION && entry->relkind == RELKIND_VIEW;
}

// If they clash and that is only worth a warning, NOLOCK gives way, or else the newcomers do.
void add_hints(RangeTblEntry* entry, HintSet added) {
    if (likely(added.empty()))
        return;
    const HintSet own = hints_of(entry);
    const std::optional<HintConflict> conflict = find_conflict(own | added);
    if (conflict)
        ereport(refusal_level(), errcode(ERRCODE_SYNTAX_ERROR),
                errmsg("conflicting locking hints on \"%s\"", entry->eref->aliasname),
                errdetail("%s cannot be combined with %s. The hints on a view or a WITH query are added to those "
                          "inside it (SQL Server error 4138).",
                          hint_name(conflict->first), hint_name(conflict->second)));
    set_hints(entry, !conflict ? own | added : own.has(Hint::ReadUncommitted) ? added : own);
}

// Nothing there waits. A catalog counts only inside a view, since a hint on it shows whether comments arrive.
bool takes_nolock_idly(const RangeTblEntry* entry, bool is_inherited) {
    return entry->relkind == RELKIND_MATVIEW ||
           (entry->relid < FirstNormalObjectId && (is_inherited || !IsCatalogRelationOid(entry->relid)));
}

// A function in a view's FROM runs statements of its own, which the view's hints do not reach.
void refuse_table_functions(const RangeTblEntry* entry) {
    ListCell* cell = nullptr;
    foreach (cell, entry->functions) {
        Node* call = lfirst_node(RangeTblFunction, cell)->funcexpr;
        if (!IsA(call, FuncExpr))
            continue;
        const Oid function = castNode(FuncExpr, call)->funcid;
        if (function >= FirstNormalObjectId && func_volatile(function) != PROVOLATILE_IMMUTABLE)
            ereport(
                refusal_level(), errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("the hints of a view cannot reach the tables that function %s reads", get_func_name(function)),
                errhint("Put the hints inside the function, and on the other tables in place of the view."));
    }
}

// The rewriter leaves the entry of an updatable view behind, and appends that of the relation inside it as the target.
// The action of a rule also has copies of the original statement's entries, which OLD and NEW part from its own.
bool is_written_through(const Query* query, const RangeTblEntry* view) {
    if (query->resultRelation == 0 || !is_view(view) || view->rellockmode != RowExclusiveLock)
        return false;
    if (query->querySource == QSRC_ORIGINAL)
        return true;
    for (int position = query->resultRelation; position > 0; --position) {
        const RangeTblEntry* entry = rt_fetch(position, query->rtable);
        if (entry == view || entry->rellockmode != RowExclusiveLock)
            return entry == view;
    }
    return false;
}

void move_to_target(Query* query, RangeTblEntry* view) {
    RangeTblEntry* target = rt_fetch(query->resultRelation, query->rtable);
    add_hints(target, hints_of(view));
    if (path_hints_of(view) != nullptr)
        set_path_hints(target, path_hints_of(view));
}

// What a comment's hint is asked when it is bound, a stored one can be asked only when something is written.
void check_stored_hints_arrive(const Query* query, const RangeTblEntry* entry) {
    if (is_written_through(query, entry)) {
        check_write_takes_stored_hints(entry->relid, query->commandType);
        return;
    }
    const bool is_target = query->resultRelation != 0 && entry == rt_fetch(query->resultRelation, query->rtable);
    if (is_target || entry->rtekind != RTE_RELATION || entry->rellockmode != RowExclusiveLock ||
        (query->querySource != QSRC_INSTEAD_RULE && query->querySource != QSRC_QUAL_INSTEAD_RULE))
        return;
    // The action does not say which command it has replaced.
    for (const CmdType command : {CMD_INSERT, CMD_UPDATE, CMD_DELETE}) {
        if (!check_write_takes_stored_hints(entry->relid, command))
            return;
    }
}

// Hints that name an index are for the table that has it. Any others are for all.
void push_path_hints(const char* hints, const QueryChain& inner) {
    const HintedNames indexes = parse_path_hints(hints).indexes;
    List* tables = NIL;
    List* owners = NIL;
    for_each_row_source(inner, [&](RangeTblEntry* source) {
        if (source->rtekind != RTE_RELATION || is_view(source))
            return;
        tables = lappend(tables, source);
        if (std::any_of(indexes.begin(), indexes.end(),
                        [&](const HintedName& name) { return OidIsValid(find_named_index(source->relid, name)); }))
            owners = lappend(owners, source);
    });
    ListCell* cell = nullptr;
    foreach (cell, owners != NIL ? owners : tables)
        set_path_hints(lfirst_node(RangeTblEntry, cell), hints);
}

void push_into_query(Query* query, const Frame* outer, HintSet inherited);

bool push_into_node(Node* node, Frame* frame) {
    if (node == nullptr)
        return false;
    if (!IsA(node, Query))
        return expression_tree_walker(node, compat::walker(push_into_node), frame);
    push_into_query(castNode(Query, node), frame, frame->inherited);
    return false;
}

// A view's entry has the hints too, since they may need a privilege on it.
void push_into_relation(RangeTblEntry* entry, const Frame& frame) {
    if (is_written_through(frame.query, entry))
        move_to_target(frame.query, entry);
    add_hints(entry, frame.inherited);
    if (hints_of(entry) == HintSet{Hint::ReadUncommitted} && takes_nolock_idly(entry, !frame.inherited.empty()))
        set_hints(entry, {});
    // What row security reads is no part of the view, but may be a view itself.
    Frame policies{frame, frame.demands, {}};
    push_into_node(reinterpret_cast<Node*>(entry->securityQuals), &policies);
}

void push_into_subquery(RangeTblEntry* entry, const Frame& frame) {
    add_hints(entry, frame.inherited);
    const QueryChain inner{entry->subquery, &frame};
    if (path_hints_of(entry) != nullptr)
        push_path_hints(path_hints_of(entry), inner);
    if (hints_of(entry).has(Hint::ScrollLocks))
        for_each_row_source(inner, [](RangeTblEntry* source) { add_hints(source, {Hint::ScrollLocks}); });
    push_into_query(entry->subquery, &frame, hints_of(entry).without({Hint::ScrollLocks}));
}

void note_demand(RangeTblEntry* entry, const Frame& frame) {
    add_hints(entry, frame.inherited);
    if (path_hints_of(entry) != nullptr)
        push_path_hints(path_hints_of(entry), with_query_of(entry, frame));
    const auto [owner, position] = place_of_with_query(entry, frame);
    Demand& demand = static_cast<const Frame*>(owner)->demands[position];
    demand = {demand.of_any | hints_of(entry), demand.of_all & hints_of(entry)};
}

void push_into_entry(RangeTblEntry* entry, Frame& frame) {
    const HintSet written = hints_of(entry);
    add_stored_hints(entry, frame.query->commandType);
    if (unlikely(!hints_of(entry).without(written | HintSet{Hint::ReadUncommitted}).empty()))
        check_stored_hints_arrive(frame.query, entry);
    if (entry->rtekind == RTE_RELATION) {
        push_into_relation(entry, frame);
    } else if (entry->rtekind == RTE_SUBQUERY) {
        push_into_subquery(entry, frame);
    } else if (entry->rtekind == RTE_CTE) {
        if (!entry->self_reference)
            note_demand(entry, frame);
    } else {
        if (entry->rtekind == RTE_FUNCTION && !frame.inherited.empty())
            refuse_table_functions(entry);
        if (frame.query->hasSubLinks)
            range_table_entry_walker(entry, compat::walker(push_into_node), &frame, QTW_IGNORE_JOINALIASES);
    }
}

// PostgreSQL reads it once for all references, so one may not ask for fewer locks than another expects.
HintSet hints_for(const CommonTableExpr* with, const Demand& demand) {
    constexpr HintSet kOnlyAddLocks = {Hint::UpdLock, Hint::XLock,   Hint::Serializable, Hint::RowLock,
                                       Hint::PagLock, Hint::TabLock, Hint::TabLockX};
    if (demand.of_any.empty())
        return {};
    const bool writes = castNode(Query, with->ctequery)->commandType != CMD_SELECT;
    if (!writes && demand.of_any.without(demand.of_all | kOnlyAddLocks).empty() && !find_conflict(demand.of_any))
        return demand.of_any;
    ereport(refusal_level(), errcode(ERRCODE_SYNTAX_ERROR),
            errmsg("table hints cannot reach the tables of WITH query \"%s\"", with->ctename),
            writes ? errdetail("It is no SELECT.")
                   : errdetail("Its references have different hints, and its tables are read once for all."),
            errhint("Put the hints on the tables inside it."));
    return writes ? HintSet{} : demand.of_all;
}

void push_into_query(Query* query, const Frame* outer, HintSet inherited) {
    check_stack_depth();
    const int with_count = list_length(query->cteList);
    Frame frame{{query, outer}, with_count > 0 ? allocate_array<Demand>(with_count) : nullptr, inherited};
    std::fill_n(frame.demands, with_count, Demand{});
    ListCell* cell = nullptr;
    foreach (cell, query->rtable)
        push_into_entry(lfirst_node(RangeTblEntry, cell), frame);
    if (query->hasSubLinks)
        query_tree_walker(query, compat::walker(push_into_node), &frame,
                          QTW_IGNORE_RANGE_TABLE | QTW_IGNORE_CTE_SUBQUERIES);
    // Analysis has sorted them so that each refers only to those before it.
    for (int i = with_count - 1; i >= 0; --i) {
        const auto* with = list_nth_node(CommonTableExpr, query->cteList, i);
        push_into_query(castNode(Query, with->ctequery), &frame, hints_for(with, frame.demands[i]));
    }
}

} // namespace

void push_hints_to_tables(Query* query) {
    push_into_query(query, nullptr, {});
}

// As in SQL Server, a write through the view passes over the hints that only reads can have.
void add_stored_hints(RangeTblEntry* entry, CmdType command) {
    if (likely(!has_stored_hints(entry)))
        return;
    const StoredHints stored = take_stored_hints(entry);
    const bool is_target = entry->rtekind == RTE_RELATION && entry->rellockmode == RowExclusiveLock;
    add_hints(entry, stored.hints.without(hints_refused_on_target(is_target ? command : CMD_SELECT)));
    if (path_hints_of(entry) == nullptr)
        set_path_hints(entry, stored.path_hints);
}

} // namespace mssql_locks
