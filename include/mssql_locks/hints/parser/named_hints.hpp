// TABLE HINT (name, hint, ...), which names its table and so may stand anywhere. Nothing here allocates or throws.
#pragma once

#include "mssql_locks/hints/parser/comment.hpp"
#include "mssql_locks/hints/parser/lexer.hpp"

namespace mssql_locks {

struct HintedTable {
    HintedName schema; // empty unless it is given
    HintedName name;
};

struct NamedHint : HintComment {
    HintedTable table;
    bool is_in_option = false; // as T-SQL has it, inside OPTION (...)
};

// The text is what stands between a comment's delimiters, after fold_to_ascii().
class NamedHintReader {
public:
    explicit NamedHintReader(std::string_view comment);

    // Whether the comment is a sentence, in which a TABLE HINT is only mentioned. One that opens with a plus is none,
    // since it may have hints for others.
    bool is_sentence() const { return is_sentence_; }

    std::optional<NamedHint> next();

private:
    NamedHint read_arguments();

    Lexer lexer_;
    std::size_t depth_ = 0; // of the parentheses around the next TABLE HINT
    bool is_sentence_ = false;
};

} // namespace mssql_locks
