// Reading table hints out of the text of one SQL comment. Nothing here allocates or throws.
#pragma once

#include "mssql_locks/hints/parser/hint_set.hpp"

#include <string_view>

namespace mssql_locks {

// How sure it is that a comment was meant as a hint, from least to most.
enum class CommentKind : std::uint8_t {
    Prose,
    Ambiguous, // a hint only where one belongs: a bare SERIALIZABLE, NOWAIT or FORCESEEK, or a loose list with a wrong
               // word
    Options,   // WITH (...) without a word about locks, which DDL and COPY have too
    Locking,
};

enum class HintFault : std::uint8_t { None, UnknownWord, Malformed };

struct HintComment {
    CommentKind kind = CommentKind::Prose;
    HintSet hints;
    std::string_view path_hints; // the whole list, if parse_path_hints() finds any in it
    HintFault fault = HintFault::None;
    std::string_view culprit;     // where the fault is: a part of the comment, empty at its end
    bool has_other_words = false; // than known hints, which makes it prose anywhere but after a table
};

// The text is what stands between a comment's delimiters, after fold_to_ascii().
HintComment parse_hint_comment(std::string_view text);

// For text that is known to be meant as a list of hints, with nothing around it.
HintComment parse_hint_list(std::string_view text);

// The locking hint that a word is one slip of the finger away from, or null.
const char* similar_hint_name(std::string_view word);

// False if no comment in the SQL can be a hint. It knows nothing of quoting, so true proves nothing.
bool may_hold_hint(std::string_view sql);

struct CommentSpan {
    std::string_view whole;
    std::string_view text; // without the delimiters
};

// Takes the first comment off the blanks and comments that lie between two tokens.
std::optional<CommentSpan> take_comment(std::string_view& gap);

} // namespace mssql_locks
