#include "mssql_locks/hints/binding.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/hints/plpgsql.hpp"
#include "mssql_locks/hints/references.hpp"
#include "mssql_locks/hints/statement_text.hpp"
#include "mssql_locks/hints/stored_hints.hpp"
#include "mssql_locks/hints/views.hpp"

extern "C" {
#include "catalog/dependency.h"
#include "tcop/utility.h"
}

namespace mssql_locks {

namespace {

// The innermost command that shows its query to the analysis hook again, without saying where in its text that stands.
// It does so with a parse state of its own, and maybe more than once.
struct Repetition {
    const char* source = nullptr;
    const ParseState* state = nullptr; // null until the first time
} repetition;

bool is_repetition(const ParseState* state) {
    if (repetition.state == nullptr && repetition.source != nullptr && state->p_sourcetext == repetition.source)
        repetition.state = state;
    return state == repetition.state;
}

// Walks an analyzed query, and gives each entry the hints of the reference at its place.
class EntryBinder {
public:
    EntryBinder(const HintedText& source, const StatementHints& hints) : text_(source), hints_(hints) {}

    static bool visit(Node* node, EntryBinder* self) {
        if (node == nullptr)
            return false;
        if (IsA(node, RangeTblEntry)) {
            self->visit_entry(castNode(RangeTblEntry, node));
            return false;
        }
        if (IsA(node, Query))
            return query_tree_walker(castNode(Query, node), compat::walker(visit), self,
                                     QTW_EXAMINE_RTES_BEFORE | QTW_IGNORE_JOINALIASES);
        const int scope = scope_opened_by(node);
        if (scope == kOutermostScope)
            return expression_tree_walker(node, compat::walker(visit), self);
        const ReferencePlace outer = std::exchange(self->next_place_, {scope, 0});
        expression_tree_walker(node, compat::walker(visit), self);
        self->next_place_ = outer;
        return false;
    }

private:
    static bool comes_from_name(const RangeTblEntry* entry) {
        if (entry->rtekind == RTE_RELATION)
            return entry->relkind != RELKIND_COMPOSITE_TYPE; // which marks ON CONFLICT's EXCLUDED
        return entry->rtekind == RTE_CTE || entry->rtekind == RTE_NAMEDTUPLESTORE;
    }

    static bool is_our_view(const RangeTblEntry* entry) {
        return entry->relkind == RELKIND_VIEW && getExtensionOfObject(RelationRelationId, entry->relid) ==
                                                     getExtensionOfObject(ProcedureRelationId, guard_function());
    }

    void visit_entry(RangeTblEntry* entry) {
        if (!comes_from_name(entry))
            return;
        for (HintedReference& reference : hints_.references) {
            if (reference.place.scope == next_place_.scope && reference.place.number == next_place_.number)
                bind(reference, entry);
        }
        ++next_place_.number;
    }

    void bind(HintedReference& reference, RangeTblEntry* entry) const {
        const RangeVar* name = reference.name;
        if (strcmp(entry->eref->aliasname, name->alias != nullptr ? name->alias->aliasname : name->relname) != 0)
            return;
        reference.is_bound = true;
        const FoundHint& comment = *reference.comment;
        if (entry->rtekind == RTE_NAMEDTUPLESTORE || entry->relkind == RELKIND_SEQUENCE || entry->self_reference) {
            ereport(severity_of_losing(reference.hints), errcode(ERRCODE_SYNTAX_ERROR),
                    errmsg("table hint on \"%s\", which is not a table or view", name->relname),
                    errdetail("Only tables, views and the results of WITH queries take hints (SQL Server error 102)."),
                    text_.error_position(comment.location));
            return;
        }
        HintSet hints = reference.hints;
        // Monitoring scripts put NOLOCK on every view of ours, and those do take no locks.
        if ((hints == HintSet{Hint::ReadUncommitted} && is_our_view(entry)) ||
            (reference.command != CMD_SELECT && !hints.empty() &&
             !check_write_takes_hints(text_, comment, entry->relid, reference.command)))
            hints = {};
        if (hints_.defines_view) {
            store(comment, {hints, reference.path_hints}, entry);
        } else {
            set_hints(entry, hints);
            set_path_hints(entry, reference.path_hints);
        }
    }

    // The definition may be one that PostgreSQL has printed, with a comment added.
    void store(const FoundHint& comment, StoredHints added, RangeTblEntry* entry) const {
        StoredHints stored = take_stored_hints(entry);
        if (check_hint_conflicts(text_, comment, stored.hints | added.hints))
            stored = {stored.hints | added.hints, added.path_hints != nullptr ? added.path_hints : stored.path_hints};
        if (!store_hints(entry, stored))
            ereport(WARNING, errcode(ERRCODE_SYNTAX_ERROR), errmsg("index hint would be lost in a view"),
                    errdetail("A view keeps the hints of a table in its alias, which has no room for this one."),
                    errhint("Give the index a shorter name."), text_.error_position(comment.location));
    }

    const HintedText& text_;
    const StatementHints& hints_;
    ReferencePlace next_place_;
};

// Null for a command without a query, and for PREPARE and COPY, which analyze theirs when they run.
Query* analyzed_query_in(Query* query) {
    while (query != nullptr && query->commandType == CMD_UTILITY)
        query = UtilityContainsQuery(query->utilityStmt);
    return query;
}

void bind_hints_of(const HintedText& text, Query* statement) {
    // Its query comes next.
    if (statement->utilityStmt != nullptr && IsA(statement->utilityStmt, ViewStmt))
        return;
    const StatementHints hints = find_statement_hints(text, statement);
    Query* query = analyzed_query_in(statement);
    if (query == nullptr)
        return;
    EntryBinder binder(text, hints);
    EntryBinder::visit(reinterpret_cast<Node*>(query), &binder);
    for (const HintedReference& reference : hints.references) {
        if (!reference.is_bound)
            ereport(severity_of_losing(reference.hints), errcode(ERRCODE_SYNTAX_ERROR),
                    errmsg("table hint would be lost in this subquery"),
                    errdetail("PostgreSQL has merged the subquery with another that differs only in its comments."),
                    errhint("Write the subquery once, and refer to its output column by name."),
                    text.error_position(reference.comment->location));
    }
    if (hints.scroll_locks != nullptr)
        bind_scroll_locks(text, *hints.scroll_locks, query);
}

// COPY, PREPARE and CREATE VIEW read their text again when they run, and it lacks the comments restored after its end.
void refuse_restored_hints(const HintedText& text, const Query* command, int end) {
    const ContextArray<HintedReference> references = find_statement_hints(text, command).references;
    const auto is_restored = [end](const FoundHint& hint) { return hint.location >= end && !hint.is_in_sentence; };
    if (std::any_of(references.begin(), references.end(), [&](const HintedReference& reference) {
            return is_restored(*reference.comment) ||
                   std::any_of(text.named_hints().begin(), text.named_hints().end(), is_restored);
        }))
        ereport(refusal_level(), errcode(ERRCODE_SYNTAX_ERROR), errmsg("table hint would be lost in PL/pgSQL"),
                errdetail("PL/pgSQL drops a comment that stands before this command."),
                errhint("Put the hint inside the command."));
}

// Calls use(text) if the statement has hints. A failed transaction still parses ROLLBACK, and cannot read the catalogs.
template <class Use>
void with_hinted_text(const char* source, int location, int length, Use use) {
    const std::string_view statement = statement_in(source, location, length);
    if (likely(!may_hold_hint(statement)) || !IsTransactionState() || !is_extension_installed())
        return;
    // The caller's context may live as long as a cached plan.
    MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "table hints", ALLOCSET_DEFAULT_SIZES);
    MemoryContext caller = MemoryContextSwitchTo(scratch);
    if (const HintedText text(source, statement); text.has_hints())
        use(text);
    MemoryContextSwitchTo(caller);
    MemoryContextDelete(scratch);
}

} // namespace

void bind_hints(const ParseState* state, Query* query) {
    if (is_repetition(state))
        return;
    const auto bind = [&](const HintedText& text) { bind_hints_of(text, query); };
    const char* restored = state->p_pre_columnref_hook != nullptr ? text_with_dropped_hints(state) : nullptr;
    if (likely(restored == nullptr))
        with_hinted_text(state->p_sourcetext, query->stmt_location, query->stmt_len, bind);
    else if (analyzed_query_in(query) != nullptr)
        with_hinted_text(restored, 0, 0, bind);
    else
        with_hinted_text(restored, 0, 0, [&](const HintedText& text) {
            refuse_restored_hints(text, query, static_cast<int>(strlen(state->p_sourcetext)));
        });
}

bool shows_query_again(const Node* command) {
    return IsA(command, ExplainStmt) || (compat::kAnalyzesContainedQueriesAgain &&
                                         (IsA(command, DeclareCursorStmt) || IsA(command, CreateTableAsStmt)));
}

void run_with_bound_hints(const UtilityCall& call) {
    const Repetition outer = std::exchange(repetition, {call.source});
    PG_TRY();
    { call.run(); }
    PG_FINALLY();
    { repetition = outer; }
    PG_END_TRY();
}

HintSet hints_of_copy(const PlannedStmt* statement, const char* query_text) {
    HintSet result;
    if (castNode(CopyStmt, statement->utilityStmt)->relation == nullptr)
        return result;
    with_hinted_text(query_text, statement->stmt_location, statement->stmt_len, [&](const HintedText& text) {
        for (const HintedReference& reference : find_statement_hints(text).references)
            result = reference.hints;
    });
    return result;
}

} // namespace mssql_locks
