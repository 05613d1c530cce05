#include "mssql_locks/hints/raw_statement.hpp"

#include "mssql_locks/hints/bad_text.hpp"

namespace mssql_locks {

List* try_to_parse(const char* text, RawParseMode mode) {
    List* statements = NIL;
    return try_to_read([&] { statements = raw_parser(text, mode); }) ? statements : NIL;
}

// PL/pgSQL has expressions and assignments parsed in modes of their own, and no hook is told which. Where two modes
// fit they put each reference in the same place, except that "(SELECT ...)" is a sublink only as an expression.
Node* parse_again(const HintedText& text, bool is_expression) {
    for (const RawParseMode mode : {RAW_PARSE_DEFAULT, RAW_PARSE_PLPGSQL_EXPR, RAW_PARSE_PLPGSQL_ASSIGN1}) {
        if (is_expression && mode == RAW_PARSE_DEFAULT)
            continue;
        if (const List* statements = try_to_parse(text.text(), mode); list_length(statements) == 1)
            return linitial_node(RawStmt, statements)->stmt;
    }
    return nullptr;
}

// No SQL statement can begin with a sublink, so one that does is an expression of PL/pgSQL's.
bool begins_with_sublink(const HintedText& text, const Query* query) {
    if (query == nullptr || query->targetList == NIL)
        return false;
    const Expr* first = linitial_node(TargetEntry, query->targetList)->expr;
    return IsA(first, SubLink) && text.token_at(castNode(SubLink, first)->location - text.offset()) == 0;
}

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

std::optional<StoredDefinition> stored_definition_of(Node* statement) {
    constexpr const char* kUseFunction = "Move the query into a function whose body is a string constant.";
    switch (nodeTag(statement)) {
    case T_CreateSchemaStmt:
        return {{"CREATE SCHEMA", "Create the view with a command of its own.",
                 castNode(CreateSchemaStmt, statement)->schemaElts}};
    case T_CreateTableAsStmt:
        return {{"a materialized view", kUseFunction, castNode(CreateTableAsStmt, statement)->query}};
    case T_RuleStmt: {
        const auto* rule = castNode(RuleStmt, statement);
        return {{"a rule", kUseFunction, rule->actions, {rule->whereClause}}};
    }
    case T_CreatePolicyStmt: {
        const auto* policy = castNode(CreatePolicyStmt, statement);
        return {{"a policy", kUseFunction, nullptr, {policy->qual, policy->with_check}}};
    }
    case T_AlterPolicyStmt: {
        const auto* policy = castNode(AlterPolicyStmt, statement);
        return {{"a policy", kUseFunction, nullptr, {policy->qual, policy->with_check}}};
    }
    case T_CreateFunctionStmt:
        return {{"a BEGIN ATOMIC or RETURN body", "Write the body as a string constant: AS $$ ... $$.",
                 castNode(CreateFunctionStmt, statement)->sql_body}};
    default:
        return std::nullopt;
    }
}

} // namespace mssql_locks
