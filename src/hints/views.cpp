#include "mssql_locks/hints/views.hpp"

#include "mssql_locks/hints/binding.hpp"
#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/hints/index_names.hpp"
#include "mssql_locks/hints/row_sources.hpp"

extern "C" {
#include "rewrite/prs2lock.h"
#include "rewrite/rewriteHandler.h"
}

namespace mssql_locks {

namespace {

bool is_view(const RangeTblEntry* entry) {
    return entry->rtekind == RTE_RELATION && entry->relkind == RELKIND_VIEW;
}

void add_hints(RangeTblEntry* entry, HintSet hints) {
    set_hints(entry, hints_of(entry) | hints);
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
                ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("the hints of a view cannot reach the tables that function %s reads", get_func_name(function)),
                errhint("Put the hints inside the function, and on the other tables in place of the view."));
    }
}

void push_into_query(Query* query, HintSet inherited);

bool push_into_node(Node* node, HintSet* inherited) {
    if (node == nullptr)
        return false;
    if (!IsA(node, Query))
        return expression_tree_walker(node, compat::walker(push_into_node), inherited);
    push_into_query(castNode(Query, node), *inherited);
    return false;
}

// The rewriter leaves the entry of an updatable view behind, and makes the table inside it the target. The action of a
// rule has a copy of that entry too, and a target of its own.
void move_to_target(Query* query, RangeTblEntry* view) {
    if (query->resultRelation == 0 || query->querySource != QSRC_ORIGINAL)
        return;
    RangeTblEntry* target = rt_fetch(query->resultRelation, query->rtable);
    add_hints(target, hints_of(view));
    if (path_hints_of(view) != nullptr)
        set_path_hints(target, path_hints_of(view));
}

// Hints that name an index are for the table that has it. Any others are for all.
void push_path_hints(const RangeTblEntry* view) {
    const HintedNames indexes = parse_path_hints(path_hints_of(view)).indexes;
    List* tables = NIL;
    List* owners = NIL;
    for_each_row_source({view->subquery, nullptr}, [&](RangeTblEntry* source) {
        if (source->rtekind != RTE_RELATION || is_view(source))
            return;
        tables = lappend(tables, source);
        if (std::any_of(indexes.begin(), indexes.end(),
                        [&](const HintedName& name) { return OidIsValid(find_named_index(source->relid, name)); }))
            owners = lappend(owners, source);
    });
    ListCell* cell = nullptr;
    foreach (cell, owners != NIL ? owners : tables)
        set_path_hints(lfirst_node(RangeTblEntry, cell), path_hints_of(view));
}

void push_into_subquery(RangeTblEntry* entry, HintSet inherited) {
    const HintSet own = hints_of(entry);
    add_hints(entry, inherited);
    if (path_hints_of(entry) != nullptr)
        push_path_hints(entry);
    if (own.has(Hint::ScrollLocks))
        for_each_row_source({entry->subquery, nullptr},
                            [](RangeTblEntry* source) { add_hints(source, {Hint::ScrollLocks}); });
    push_into_query(entry->subquery, inherited | own.without({Hint::ScrollLocks}));
}

void push_into_entry(Query* query, RangeTblEntry* entry, HintSet inherited) {
    if (is_view(entry))
        move_to_target(query, entry);
    if (entry->rtekind == RTE_RELATION) {
        // A view's entry has them too, since they may need a privilege on it. What row security reads, in
        // securityQuals, is no part of the view.
        add_hints(entry, inherited);
    } else if (entry->rtekind == RTE_SUBQUERY) {
        push_into_subquery(entry, inherited);
    } else {
        if (entry->rtekind == RTE_FUNCTION && !inherited.empty())
            refuse_table_functions(entry);
        if (query->hasSubLinks)
            range_table_entry_walker(entry, compat::walker(push_into_node), &inherited, QTW_IGNORE_JOINALIASES);
    }
}

void push_into_query(Query* query, HintSet inherited) {
    check_stack_depth();
    ListCell* cell = nullptr;
    foreach (cell, query->rtable)
        push_into_entry(query, lfirst_node(RangeTblEntry, cell), inherited);
    if (query->hasSubLinks || query->cteList != NIL)
        query_tree_walker(query, compat::walker(push_into_node), &inherited, QTW_IGNORE_RANGE_TABLE);
}

bool has_instead_rule(Relation relation, CmdType command) {
    const RuleLock* rules = relation->rd_rules;
    return rules != nullptr && std::any_of(rules->rules, rules->rules + rules->numLocks, [&](const RewriteRule* rule) {
               return rule->isInstead && rule->event == command;
           });
}

bool has_instead_trigger(Relation relation, CmdType command) {
    const TriggerDesc* triggers = relation->trigdesc;
    if (triggers == nullptr)
        return false;
    return (triggers->trig_insert_instead_row && (command == CMD_INSERT || command == CMD_MERGE)) ||
           (triggers->trig_update_instead_row && (command == CMD_UPDATE || command == CMD_MERGE)) ||
           (triggers->trig_delete_instead_row && (command == CMD_DELETE || command == CMD_MERGE));
}

const char* obstacle_to_hints(Relation relation, CmdType command) {
    if (has_instead_rule(relation, command))
        return "an INSTEAD rule";
    if (has_instead_trigger(relation, command))
        return "an INSTEAD OF trigger";
    // The rewriter mixes these with the statement's own subqueries.
    if (relation->rd_rel->relkind == RELKIND_VIEW && get_view_query(relation)->hasSubLinks)
        return "a subquery in its definition";
    return nullptr;
}

// InvalidOid for a table, and for a view that the rewriter will refuse to write to.
Oid relation_inside(Relation relation) {
    if (relation->rd_rel->relkind != RELKIND_VIEW)
        return InvalidOid;
    Query* definition = get_view_query(relation);
    if (view_query_is_auto_updatable(definition, false) != nullptr)
        return InvalidOid;
    return rt_fetch(linitial_node(RangeTblRef, definition->jointree->fromlist)->rtindex, definition->rtable)->relid;
}

} // namespace

void push_hints_through_views(Query* query) {
    push_into_query(query, {});
}

void check_write_takes_hints(const HintedText& text, const FoundHint& hint, Oid relation, CmdType command) {
    // Views can be defined in a circle, which the rewriter reports.
    for (List* seen = NIL; OidIsValid(relation) && !list_member_oid(seen, relation);) {
        seen = lappend_oid(seen, relation);
        Relation opened = relation_open(relation, RowExclusiveLock);
        if (const char* obstacle = obstacle_to_hints(opened, command))
            ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                    errmsg("table hints cannot follow a write to \"%s\"", RelationGetRelationName(opened)),
                    errdetail("It has %s.", obstacle), errhint("Write to the underlying table, with the hints there."),
                    text.error_position(hint.location));
        relation = relation_inside(opened);
        relation_close(opened, NoLock);
    }
}

void bind_scroll_locks(const HintedText& text, const FoundHint& hint, Query* query) {
    bool has_table = false;
    for_each_row_source({query, nullptr}, [&](RangeTblEntry* source) {
        add_hints(source, {Hint::ScrollLocks});
        check_hint_conflicts(text, hint, hints_of(source));
        has_table = true;
    });
    if (!has_table)
        ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("a cursor with SCROLL_LOCKS must return the rows of a table"),
                text.error_position(hint.location));
}

} // namespace mssql_locks
