// A statement as the grammar gives it, which still says where each name was written.
#pragma once

#include "mssql_locks/hints/text.hpp"

extern "C" {
#include "parser/parser.h"
}

namespace mssql_locks {

// As raw_parser(), but NIL after a syntax error.
List* try_to_parse(const char* text, RawParseMode mode);

// Null unless the text is one statement, or one expression or assignment of PL/pgSQL's.
Node* parse_again(const HintedText& text, bool is_expression);
bool begins_with_sublink(const HintedText& text, const Query* query);

// The query that a statement runs, or else the statement.
Node* innermost(Node* statement, const DeclareCursorStmt*& cursor);
bool is_query(const Node* statement);

struct StoredDefinition {
    const char* what;
    const char* remedy;
    void* statements; // one, or lists of them
    std::array<Node*, 2> conditions{};
};

// PostgreSQL keeps these as parse trees, without their comments.
std::optional<StoredDefinition> stored_definition_of(Node* statement);

} // namespace mssql_locks
