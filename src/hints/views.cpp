#include "mssql_locks/hints/views.hpp"

#include "mssql_locks/hints/entry_hints.hpp"
#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/hints/row_sources.hpp"

extern "C" {
#include "rewrite/prs2lock.h"
#include "rewrite/rewriteHandler.h"
}

namespace mssql_locks {

namespace {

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

template <class ErrorPosition>
bool check_write(Oid relation, CmdType command, ErrorPosition error_position) {
    // Views can be defined in a circle, which the rewriter reports.
    for (List* seen = NIL; OidIsValid(relation) && !list_member_oid(seen, relation);) {
        seen = lappend_oid(seen, relation);
        Relation opened = relation_open(relation, RowExclusiveLock);
        const char* obstacle = obstacle_to_hints(opened, command);
        if (obstacle != nullptr)
            ereport(refusal_level(), errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                    errmsg("table hints cannot follow a write to \"%s\"", RelationGetRelationName(opened)),
                    errdetail("It has %s.", obstacle), errhint("Write to the underlying table, with the hints there."),
                    error_position());
        relation = relation_inside(opened);
        relation_close(opened, NoLock);
        if (obstacle != nullptr)
            return false;
    }
    return true;
}

} // namespace

bool check_write_takes_hints(const HintedText& text, const FoundHint& hint, Oid relation, CmdType command) {
    return check_write(relation, command, [&] { return text.error_position(hint.location); });
}

bool check_write_takes_stored_hints(Oid relation, CmdType command) {
    return check_write(relation, command, [] { return 0; });
}

void bind_scroll_locks(const HintedText& text, const FoundHint& hint, Query* query) {
    bool has_table = false;
    for_each_row_source({query, nullptr}, [&](RangeTblEntry* source) {
        if (const HintSet hints = hints_of(source) | hint.hints; check_hint_conflicts(text, hint, hints))
            set_hints(source, hints);
        has_table = true;
    });
    if (!has_table)
        ereport(refusal_level(), errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("a cursor with SCROLL_LOCKS must return the rows of a table"),
                text.error_position(hint.location));
}

} // namespace mssql_locks
