// SQL text as PostgreSQL's scanner sees it: tokens, and the hint comments between them.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/hints/parser/comment.hpp"

namespace mssql_locks {

// A comment that is not prose.
struct FoundHint : HintComment {
    int location;           // in bytes from the start of the scanned text
    std::size_t next_token; // the number of tokens before it
};

// One statement of a query string, or the body of a function. Lives in the current memory context.
class HintedText {
public:
    // The part of a query string that a statement's stmt_location and stmt_len name.
    static std::string_view statement_in(const char* source, int location, int length);

    // The part lies within the source, which error positions refer to.
    HintedText(const char* source, std::string_view part);

    const char* text() const { return text_; }
    int offset() const { return offset_; }
    const ContextArray<FoundHint>& hints() const { return hints_; }

    std::size_t token_count() const { return tokens_.size(); }
    std::size_t token_at(int location) const;

    // Whether a token is this keyword or punctuation. Any position may be asked about.
    bool is(std::size_t position, std::string_view spelling) const;
    bool is_any(std::size_t position, std::initializer_list<std::string_view> spellings) const;

    // For ereport: puts the error cursor at a location in the scanned text.
    int error_position(int location) const;

private:
    void collect_hints(std::string_view gap);

    const char* source_;
    const char* text_;
    int offset_;
    ContextArray<std::string_view> tokens_;
    ContextArray<FoundHint> hints_;
};

} // namespace mssql_locks
