#include "mssql_locks/statements/hint_references.hpp"

#include "mssql_locks/statements/hint_errors.hpp"

namespace mssql_locks {

namespace {

// PL/pgSQL has expressions and assignments parsed in modes of their own, and no hook is told which. Where two modes
// fit, they find the same table references.
Node* parse_again(const HintedText& text) {
    for (const RawParseMode mode : {RAW_PARSE_DEFAULT, RAW_PARSE_PLPGSQL_EXPR, RAW_PARSE_PLPGSQL_ASSIGN1}) {
        if (const List* statements = try_to_parse(text.text(), mode); list_length(statements) == 1)
            return linitial_node(RawStmt, statements)->stmt;
    }
    return nullptr;
}

// The query that a statement runs, or else the statement.
Node* innermost(Node* statement, const DeclareCursorStmt*& cursor) {
    switch (nodeTag(statement)) {
    case T_ExplainStmt:
        return innermost(castNode(ExplainStmt, statement)->query, cursor);
    case T_PrepareStmt:
        return castNode(PrepareStmt, statement)->query;
    case T_DeclareCursorStmt:
        cursor = castNode(DeclareCursorStmt, statement);
        return cursor->query;
    case T_CreateTableAsStmt: {
        const auto* creation = castNode(CreateTableAsStmt, statement);
        return creation->objtype == OBJECT_MATVIEW ? statement : creation->query;
    }
    case T_CopyStmt:
        return castNode(CopyStmt, statement)->query != nullptr ? castNode(CopyStmt, statement)->query : statement;
    default:
        return statement;
    }
}

bool is_query(const Node* statement) {
    return IsA(statement, SelectStmt) || IsA(statement, InsertStmt) || IsA(statement, UpdateStmt) ||
           IsA(statement, DeleteStmt) || IsA(statement, MergeStmt) || IsA(statement, PLAssignStmt);
}

struct StoredDefinition {
    const char* what;
    const char* remedy;
};

// PostgreSQL keeps these as parse trees, without their comments.
std::optional<StoredDefinition> stored_definition_of(Node* statement) {
    constexpr const char* kUseFunction = "Move the query into a function whose body is a string constant.";
    switch (nodeTag(statement)) {
    case T_ViewStmt:
        return {{"a view", "Put the hint after the view's name in the queries that use it."}};
    case T_CreateTableAsStmt:
        return {{"a materialized view", kUseFunction}};
    case T_RuleStmt:
        return {{"a rule", kUseFunction}};
    case T_CreatePolicyStmt:
    case T_AlterPolicyStmt:
        return {{"a policy", kUseFunction}};
    case T_CreateFunctionStmt:
        if (castNode(CreateFunctionStmt, statement)->sql_body == nullptr)
            return std::nullopt;
        return {{"a BEGIN ATOMIC or RETURN body", "Write the body as a string constant: AS $$ ... $$."}};
    case T_CreateSchemaStmt: {
        ListCell* cell = nullptr;
        foreach (cell, castNode(CreateSchemaStmt, statement)->schemaElts) {
            if (IsA(lfirst(cell), ViewStmt))
                return stored_definition_of(static_cast<Node*>(lfirst(cell)));
        }
        return std::nullopt;
    }
    default:
        return std::nullopt;
    }
}

void refuse_hints_in_definition(const HintedText& text, const StoredDefinition& definition) {
    for (const FoundHint& hint : text.hints()) {
        if (text.follows_locking_clause(hint))
            continue;
        check_hint_syntax(text, hint);
        if (!hint.hints.empty())
            ereport(ERROR, errcode(ERRCODE_SYNTAX_ERROR), errmsg("table hint would be lost in %s", definition.what),
                    errdetail("PostgreSQL stores the definition without its comments."),
                    errhint("%s", definition.remedy), text.error_position(hint.location));
    }
}

// Walks a raw parse tree, and lets each table reference claim the hints that follow it.
class ReferenceFinder {
public:
    ReferenceFinder(const HintedText& source, StatementHints& result)
        : text_(source), result_(result), is_claimed_(allocate_array<bool>(source.hints().size())) {}

    bool is_claimed(const FoundHint& hint) const { return is_claimed_[&hint - text_.hints().begin()]; }

    void visit_copy(const CopyStmt* copy) {
        note_target(copy->relation, copy->is_from ? CMD_INSERT : CMD_SELECT);
        visit_reference(copy->relation);
    }

    static bool visit(Node* node, ReferenceFinder* self) {
        if (node == nullptr || IsA(node, IntoClause) || IsA(node, LockingClause))
            return false; // the names in these make no range table entries
        if (IsA(node, RangeVar)) {
            self->visit_reference(castNode(RangeVar, node));
            return false;
        }
        self->note_target_of(node);
        const int scope = scope_opened_by(node);
        if (scope == kOutermostScope)
            return raw_expression_tree_walker(node, compat::walker(visit), self);
        const ReferencePlace outer = std::exchange(self->next_place_, {scope + self->text_.offset(), 0});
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
        HintedReference reference{name, next_place_, name == target_ ? target_command_ : CMD_SELECT,
                                  {},   nullptr,     false};
        ++next_place_.number;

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
        if (!reference.hints.empty())
            result_.references.push_back(reference);
    }

    void claim_before(std::size_t token, HintedReference& reference) {
        const ContextArray<FoundHint>& hints = text_.hints();
        const FoundHint* hint = std::partition_point(hints.begin(), hints.end(),
                                                     [&](const FoundHint& other) { return other.next_token < token; });
        for (; hint != hints.end() && hint->next_token == token; ++hint) {
            check_hint_syntax(text_, *hint);
            if (hint->hints.has(Hint::ScrollLocks))
                raise_misplaced_hint(text_, *hint);
            reference.hints |= hint->hints;
            check_hint_conflicts(text_, *hint, reference.hints);
            check_hint_on_target(text_, *hint, reference.command);
            if (reference.comment == nullptr)
                reference.comment = hint;
            is_claimed_[hint - hints.begin()] = true;
        }
    }

    const HintedText& text_;
    StatementHints& result_;
    bool* is_claimed_;
    ReferencePlace next_place_;
    const RangeVar* target_ = nullptr;
    CmdType target_command_ = CMD_SELECT;
};

// SCROLL_LOCKS stands among the options of DECLARE, which end at the first FOR.
bool is_cursor_option(const HintedText& text, const FoundHint& hint) {
    bool is_declared = false;
    for (std::size_t token = 0; token < hint.next_token; ++token) {
        if (text.is(token, "FOR"))
            return false;
        is_declared |= text.is(token, "DECLARE");
    }
    return is_declared && hint.hints == HintSet{Hint::ScrollLocks};
}

void accept_scroll_locks(const HintedText& text, const FoundHint& hint, const DeclareCursorStmt* cursor) {
    if ((cursor->options & CURSOR_OPT_HOLD) != 0)
        ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED), errmsg("a cursor WITH HOLD cannot have SCROLL_LOCKS"),
                errdetail("Its rows are copied at commit, so a fetch no longer visits the table."),
                text.error_position(hint.location));
}

} // namespace

// The raw parser holds nothing but memory, so catching its error needs no subtransaction.
List* try_to_parse(const char* text, RawParseMode mode) {
    MemoryContext context = CurrentMemoryContext;
    const uint32 interrupt_holdoffs = InterruptHoldoffCount; // which raising an error resets
    List* volatile statements = NIL;
    PG_TRY();
    { statements = raw_parser(text, mode); }
    PG_CATCH();
    {
        MemoryContextSwitchTo(context);
        if (geterrcode() != ERRCODE_SYNTAX_ERROR)
            PG_RE_THROW();
        FlushErrorState();
        InterruptHoldoffCount = interrupt_holdoffs;
    }
    PG_END_TRY();
    return statements;
}

int scope_opened_by(Node* node) {
    if (IsA(node, SubLink))
        return castNode(SubLink, node)->location;
    return IsA(node, CommonTableExpr) ? castNode(CommonTableExpr, node)->location : kOutermostScope;
}

StatementHints find_statement_hints(const HintedText& text) {
    StatementHints result;
    ReferenceFinder finder(text, result);
    const DeclareCursorStmt* cursor = nullptr;
    // Other commands have option lists of their own, which people comment out.
    CommentKind least_misplaced = CommentKind::Locking;

    if (Node* outermost = parse_again(text)) {
        Node* statement = innermost(outermost, cursor);
        if (const std::optional<StoredDefinition> definition = stored_definition_of(statement))
            refuse_hints_in_definition(text, *definition);
        else if (IsA(statement, CopyStmt))
            finder.visit_copy(castNode(CopyStmt, statement));
        else if (is_query(statement))
            ReferenceFinder::visit(statement, &finder);
        if (is_query(outermost))
            least_misplaced = CommentKind::Options;
    }

    for (const FoundHint& hint : text.hints()) {
        if (finder.is_claimed(hint) || hint.kind < least_misplaced)
            continue;
        check_hint_syntax(text, hint);
        if (cursor == nullptr || !is_cursor_option(text, hint))
            raise_misplaced_hint(text, hint);
        accept_scroll_locks(text, hint, cursor);
        result.scroll_locks = &hint;
    }
    return result;
}

} // namespace mssql_locks
