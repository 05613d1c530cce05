// SQL text as PostgreSQL's scanner sees it: tokens, and the hint comments between them.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/hints/parser/named_hints.hpp"

namespace mssql_locks {

// A comment that is not prose, or one TABLE HINT in a comment.
struct FoundHint : NamedHint {
    std::string_view comment; // with its delimiters
    int location;             // of that, in bytes from the start of the scanned text
    int culprit_location;
    std::size_t next_token; // the number of tokens before it
    bool is_in_sentence;    // a TABLE HINT that is only mentioned

    bool is_in_line_comment() const { return comment.front() == '-'; }
};

// One statement of a query string, or the body of a function. Lives in the current memory context.
class HintedText {
public:
    // The part lies within the source, which error positions refer to.
    HintedText(const char* source, std::string_view part);

    const char* text() const { return text_; }
    int offset() const { return offset_; }
    // Those that apply where they stand, and those that name their table.
    const ContextArray<FoundHint>& hints() const { return hints_; }
    const ContextArray<FoundHint>& named_hints() const { return named_hints_; }
    // Those that mssql_locks.line_comment_hints has turned into prose.
    const ContextArray<FoundHint>& switched_off_hints() const { return switched_off_hints_; }
    bool has_hints() const { return !hints_.empty() || !named_hints_.empty(); }

    std::size_t token_count() const { return tokens_.size(); }
    std::string_view token(std::size_t position) const { return tokens_[position]; }
    std::size_t token_at(int location) const;

    // Whether a token is this keyword or punctuation. Any position may be asked about.
    bool is(std::size_t position, std::string_view spelling) const;
    bool is_any(std::size_t position, std::initializer_list<std::string_view> spellings) const;

    // For ereport: puts the error cursor at a location in the scanned text.
    int error_position(int location) const;

private:
    void collect_hints(const CommentSpan& span);

    const char* source_;
    const char* text_;
    int offset_;
    ContextArray<std::string_view> tokens_;
    ContextArray<FoundHint> hints_;
    ContextArray<FoundHint> named_hints_;
    ContextArray<FoundHint> switched_off_hints_;
};

} // namespace mssql_locks
