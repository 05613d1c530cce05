#include "mssql_locks/hints/references.hpp"

#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/hints/index_names.hpp"
#include "mssql_locks/hints/raw_statement.hpp"

namespace mssql_locks {

namespace {

// Analysis turns (a, b) = (SELECT ...) into one sublink, which takes the location of the operator.
void relocate_row_comparison(Node* node) {
    if (!IsA(node, A_Expr))
        return;
    const auto* operation = castNode(A_Expr, node);
    if (operation->kind == AEXPR_OP && operation->lexpr != nullptr && IsA(operation->lexpr, RowExpr) &&
        IsA(operation->rexpr, SubLink) && castNode(SubLink, operation->rexpr)->subLinkType == EXPR_SUBLINK)
        castNode(SubLink, operation->rexpr)->location = operation->location;
}

// Walks a raw parse tree, and lets each table reference claim the hints that follow it.
class ReferenceFinder {
public:
    explicit ReferenceFinder(const HintedText& source)
        : text_(source), is_claimed_(allocate_array<bool>(source.hints().size())) {}

    // After the walk.
    ContextArray<HintedReference> hinted_references() {
        for (const FoundHint& hint : text_.named_hints())
            apply_named(hint);
        ContextArray<HintedReference> result;
        for (const HintedReference& reference : references_) {
            if (!reference.hints.empty() || reference.path_hints != nullptr)
                result.push_back(reference);
        }
        return result;
    }

    bool is_claimed(const FoundHint& hint) const { return is_claimed_[&hint - text_.hints().begin()]; }

    void visit_copy(const CopyStmt* copy) {
        note_target(copy->relation, copy->is_from ? CMD_INSERT : CMD_SELECT);
        visit_reference(copy->relation);
    }

    // PostgreSQL's walker knows queries and expressions, and fails on other commands.
    void visit_statements(Node* node) {
        ListCell* cell = nullptr;
        if (node == nullptr)
            return;
        if (IsA(node, List)) {
            foreach (cell, castNode(List, node))
                visit_statements(static_cast<Node*>(lfirst(cell)));
        } else if (IsA(node, ViewStmt)) {
            visit(castNode(ViewStmt, node)->query, this);
        } else if (IsA(node, ReturnStmt)) {
            visit(castNode(ReturnStmt, node)->returnval, this);
        } else if (is_query(node)) {
            visit(node, this);
        }
    }

    static bool visit(Node* node, ReferenceFinder* self) {
        if (node == nullptr || IsA(node, IntoClause) || IsA(node, LockingClause))
            return false; // the names in these make no range table entries
        if (IsA(node, RangeVar)) {
            self->visit_reference(castNode(RangeVar, node));
            return false;
        }
        self->note_target_of(node);
        relocate_row_comparison(node);
        const int scope = scope_opened_by(node);
        if (scope == kOutermostScope)
            return raw_expression_tree_walker(node, compat::walker(visit), self);
        const int offset = scope == kRecursiveViewScope ? 0 : self->text_.offset();
        const ReferencePlace outer = std::exchange(self->next_place_, {scope + offset, 0});
        raw_expression_tree_walker(node, compat::walker(visit), self);
        self->next_place_ = outer;
        return false;
    }

private:
    void note_target(const RangeVar* target, CmdType command) {
        target_ = target;
        target_command_ = command;
    }

    // The walker goes to a statement's target first.
    void note_target_of(Node* node) {
        if (IsA(node, InsertStmt))
            note_target(castNode(InsertStmt, node)->relation, CMD_INSERT);
        else if (IsA(node, UpdateStmt))
            note_target(castNode(UpdateStmt, node)->relation, CMD_UPDATE);
        else if (IsA(node, DeleteStmt))
            note_target(castNode(DeleteStmt, node)->relation, CMD_DELETE);
        else if (IsA(node, MergeStmt))
            note_target(castNode(MergeStmt, node)->relation, CMD_MERGE);
    }

    std::size_t past_identifier(std::size_t token) const { return token + (text_.is(token + 1, "UESCAPE") ? 3 : 1); }

    std::size_t past_name(std::size_t token) const {
        for (token = past_identifier(token); text_.is(token, ".");)
            token = past_identifier(token + 1);
        return token;
    }

    std::size_t past_parentheses(std::size_t token) const {
        int depth = 0;
        do {
            depth += (text_.is(token, "(") ? 1 : 0) - (text_.is(token, ")") ? 1 : 0);
        } while (++token < text_.token_count() && depth > 0);
        return token;
    }

    // A hint may follow each part of: name [*] [[AS] alias [(columns)]] [TABLESAMPLE method (...) [REPEATABLE (...)]]
    void visit_reference(const RangeVar* name) {
        HintedReference& reference = references_.push_back(
            {name, next_place_, name == target_ ? target_command_ : CMD_SELECT, {}, nullptr, false, nullptr});
        ++next_place_.number;
        if (name->location < 0)
            return;

        const std::size_t first = text_.token_at(name->location);
        std::size_t token = past_name(first);
        claim_before(token, reference);
        if (text_.is(token, "*") || (text_.is(first - 1, "(") && text_.is(first - 2, "ONLY")))
            claim_before(++token, reference);
        if (name->alias != nullptr) {
            claim_before(token = past_identifier(text_.is(token, "AS") ? token + 1 : token), reference);
            if (name->alias->colnames != NIL)
                claim_before(token = past_parentheses(token), reference);
        }
        if (text_.is(token, "TABLESAMPLE")) {
            claim_before(token = past_parentheses(past_name(token + 1)), reference);
            if (text_.is(token, "REPEATABLE"))
                claim_before(past_parentheses(token + 1), reference);
        }
    }

    void claim_before(std::size_t token, HintedReference& reference) {
        const ContextArray<FoundHint>& hints = text_.hints();
        const FoundHint* hint = std::partition_point(hints.begin(), hints.end(),
                                                     [&](const FoundHint& other) { return other.next_token < token; });
        for (; hint != hints.end() && hint->next_token == token; ++hint) {
            is_claimed_[hint - hints.begin()] = true;
            if (check_hint_syntax(text_, *hint))
                add(*hint, reference);
        }
    }

    void add(const FoundHint& hint, HintedReference& reference) const {
        if (hint.hints.has(Hint::ScrollLocks)) {
            refuse_misplaced_hint(text_, hint);
            return;
        }
        if (!check_hint_conflicts(text_, hint, reference.hints | hint.hints) ||
            !check_hint_on_target(text_, hint, reference.command))
            return;
        reference.hints |= hint.hints;
        if (!hint.path_hints.empty())
            reference.path_hints = psprintf("%s\n%s", reference.path_hints != nullptr ? reference.path_hints : "",
                                            pnstrdup(hint.path_hints.data(), hint.path_hints.size()));
        if (reference.comment == nullptr)
            reference.comment = &hint;
    }

    void apply_named(const FoundHint& hint) {
        const HintedTable& table = hint.table;
        const auto has_alias = [&](const HintedReference& it) {
            return table.schema.text.empty() && it.name->alias != nullptr &&
                   is_name_of(table.name, it.name->alias->aliasname);
        };
        const auto has_name = [&](const HintedReference& it) {
            return is_name_of(table.name, it.name->relname) &&
                   (table.schema.text.empty() || it.name->schemaname == nullptr ||
                    is_name_of(table.schema, it.name->schemaname));
        };
        const bool is_alias = std::any_of(references_.begin(), references_.end(), has_alias);
        const bool is_found = is_alias || std::any_of(references_.begin(), references_.end(), has_name);
        if (hint.is_in_sentence) {
            if (is_found)
                ereport(WARNING, errmsg("TABLE HINT is not read in a comment that has other words"),
                        errhint("Give it a comment of its own, or open the comment with a plus sign."),
                        text_.error_position(hint.location));
            return;
        }
        if (!check_hint_syntax(text_, hint))
            return;
        if (!is_found)
            refuse_hint_without_table(text_, hint);
        for (HintedReference& reference : references_) {
            if (is_alias ? !has_alias(reference) : !has_name(reference))
                continue;
            // As in T-SQL, its index hints replace the reference's own, and a bare name cancels them.
            if (!hint.path_hints.empty() || hint.hints.empty())
                reference.path_hints = nullptr;
            add(hint, reference);
        }
    }

    const HintedText& text_;
    ContextArray<HintedReference> references_;
    bool* is_claimed_;
    ReferencePlace next_place_;
    const RangeVar* target_ = nullptr;
    CmdType target_command_ = CMD_SELECT;
};

void refuse_hints_in_definition(const HintedText& text, const StoredDefinition& definition, ReferenceFinder& finder,
                                bool has_warned) {
    finder.visit_statements(static_cast<Node*>(definition.statements));
    for (Node* condition : definition.conditions)
        ReferenceFinder::visit(condition, &finder);
    for (const HintedReference& reference : finder.hinted_references()) {
        if (const int severity = severity_of_losing(reference.hints); severity == ERROR || !has_warned)
            ereport(severity, errcode(ERRCODE_SYNTAX_ERROR), errmsg("table hint would be lost in %s", definition.what),
                    errdetail("PostgreSQL stores the definition without its comments."),
                    errhint("%s", definition.remedy), text.error_position(reference.comment->location));
    }
}

// SCROLL_LOCKS stands among the options of DECLARE, which end at the first FOR.
bool is_among_cursor_options(const HintedText& text, const FoundHint& hint) {
    bool is_declared = false;
    for (std::size_t token = 0; token < hint.next_token; ++token) {
        if (text.is(token, "FOR"))
            return false;
        is_declared |= text.is(token, "DECLARE");
    }
    return is_declared;
}

bool check_cursor_option(const HintedText& text, const FoundHint& hint, const DeclareCursorStmt* cursor) {
    const bool is_held = (cursor->options & CURSOR_OPT_HOLD) != 0;
    if (is_held)
        ereport(refusal_level(), errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("a cursor WITH HOLD cannot have SCROLL_LOCKS"),
                errdetail("Its rows are copied at commit, so a fetch no longer visits the table."),
                text.error_position(hint.location));
    return !is_held;
}

} // namespace

int scope_opened_by(Node* node) {
    if (IsA(node, SubLink))
        return castNode(SubLink, node)->location;
    if (IsA(node, CommonTableExpr))
        return castNode(CommonTableExpr, node)->location < 0 ? kRecursiveViewScope
                                                             : castNode(CommonTableExpr, node)->location;
    return compat::location_of_json_subquery(node).value_or(kOutermostScope);
}

StatementHints find_statement_hints(const HintedText& text, const Query* analyzed) {
    StatementHints result;
    ReferenceFinder finder(text);
    const DeclareCursorStmt* cursor = nullptr;
    // Other commands have option lists of their own, which people comment out.
    CommentKind least_misplaced = CommentKind::Locking;
    // A command that stores a query is analyzed as a command, and then its query may be.
    const bool is_analyzed_again = analyzed != nullptr && analyzed->commandType != CMD_UTILITY;

    Node* outermost = parse_again(text, begins_with_sublink(text, analyzed));
    Node* statement = outermost != nullptr ? innermost(outermost, cursor) : nullptr;
    if (const auto definition = statement != nullptr ? stored_definition_of(statement) : std::nullopt) {
        refuse_hints_in_definition(text, *definition, finder, is_analyzed_again);
    } else {
        if (statement != nullptr && IsA(statement, CopyStmt))
            finder.visit_copy(castNode(CopyStmt, statement));
        else
            finder.visit_statements(statement);
        result.references = finder.hinted_references();
        result.defines_view = statement != nullptr && IsA(statement, ViewStmt);
    }
    if (outermost != nullptr && is_query(outermost))
        least_misplaced = CommentKind::Options;

    for (const FoundHint& hint : text.hints()) {
        const bool is_cursor_option = cursor != nullptr && is_among_cursor_options(text, hint);
        const bool is_prose = hint.kind < least_misplaced || hint.has_other_words;
        if (finder.is_claimed(hint) || (is_prose && !is_cursor_option) || !check_hint_syntax(text, hint))
            continue;
        if (!is_cursor_option || !(hint.hints == HintSet{Hint::ScrollLocks}))
            refuse_misplaced_hint(text, hint);
        else if (check_cursor_option(text, hint, cursor))
            result.scroll_locks = &hint;
    }
    return result;
}

} // namespace mssql_locks
