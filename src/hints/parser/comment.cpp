#include "mssql_locks/hints/parser/comment.hpp"

#include "mssql_locks/hints/parser/path_hints.hpp"

namespace mssql_locks {

namespace {

enum class Role : std::uint8_t {
    Locking,
    Shared,       // a locking hint that is a keyword of PostgreSQL's too
    Inert,        // not about locks
    Parametrized, // likewise, and may take arguments
    CursorOption, // may stand beside SCROLL_LOCKS, to no effect
    CursorRival,  // rules SCROLL_LOCKS out
};

struct KnownWord {
    std::string_view name;
    Role role;
    HintSet hints{};
};

constexpr std::array<KnownWord, 37> kKnownWords = {{
    {"NOLOCK", Role::Locking, {Hint::ReadUncommitted}},
    {"READUNCOMMITTED", Role::Locking, {Hint::ReadUncommitted}},
    {"READCOMMITTED", Role::Locking, {Hint::ReadCommitted}},
    {"READCOMMITTEDLOCK", Role::Locking, {Hint::ReadCommittedLock}},
    {"REPEATABLEREAD", Role::Locking, {Hint::RepeatableRead}},
    {"SERIALIZABLE", Role::Shared, {Hint::Serializable}},
    {"HOLDLOCK", Role::Locking, {Hint::Serializable}},
    {"UPDLOCK", Role::Locking, {Hint::UpdLock}},
    {"XLOCK", Role::Locking, {Hint::XLock}},
    {"ROWLOCK", Role::Locking, {Hint::RowLock}},
    {"PAGLOCK", Role::Locking, {Hint::PagLock}},
    {"TABLOCK", Role::Locking, {Hint::TabLock}},
    {"TABLOCKX", Role::Locking, {Hint::TabLockX}},
    {"READPAST", Role::Locking, {Hint::ReadPast}},
    {"NOWAIT", Role::Shared, {Hint::NoWait}},
    {"SCROLL_LOCKS", Role::Locking, {Hint::ScrollLocks}},
    {"INDEX", Role::Parametrized},
    {"FORCESEEK", Role::Parametrized},
    {"SPATIAL_WINDOW_MAX_CELLS", Role::Parametrized},
    {"FORCESCAN", Role::Inert},
    {"NOEXPAND", Role::Inert},
    {"FASTFIRSTROW", Role::Inert},
    {"KEEPIDENTITY", Role::Inert},
    {"KEEPDEFAULTS", Role::Inert},
    {"IGNORE_CONSTRAINTS", Role::Inert},
    {"IGNORE_TRIGGERS", Role::Inert},
    {"LOCAL", Role::CursorOption},
    {"GLOBAL", Role::CursorOption},
    {"FORWARD_ONLY", Role::CursorOption},
    {"SCROLL", Role::CursorOption},
    {"KEYSET", Role::CursorOption},
    {"DYNAMIC", Role::CursorOption},
    {"TYPE_WARNING", Role::CursorOption},
    {"STATIC", Role::CursorRival},
    {"FAST_FORWARD", Role::CursorRival},
    {"READ_ONLY", Role::CursorRival},
    {"OPTIMISTIC", Role::CursorRival},
}};

const KnownWord* find_known(std::string_view word) {
    const auto* found = std::find_if(kKnownWords.begin(), kKnownWords.end(),
                                     [&](const KnownWord& known) { return same_word(word, known.name); });
    return found == kKnownWords.end() ? nullptr : found;
}

// One letter added, lost or changed, or two swapped.
bool is_one_slip_apart(std::string_view a, std::string_view b) {
    for (; !a.empty() && !b.empty() && ascii_upper(a.front()) == ascii_upper(b.front()); b.remove_prefix(1))
        a.remove_prefix(1);
    for (; !a.empty() && !b.empty() && ascii_upper(a.back()) == ascii_upper(b.back()); b.remove_suffix(1))
        a.remove_suffix(1);
    if (a.size() == 2 && b.size() == 2)
        return ascii_upper(a[0]) == ascii_upper(b[1]) && ascii_upper(a[1]) == ascii_upper(b[0]);
    return a.size() <= 1 && b.size() <= 1;
}

const KnownWord* find_similar(std::string_view word) {
    constexpr std::size_t kShortest = 6; // or "block" and "clock" would pass for XLOCK
    const auto* found = std::find_if(kKnownWords.begin(), kKnownWords.end(), [&](const KnownWord& known) {
        return !known.hints.empty() && known.name.size() >= kShortest && is_one_slip_apart(word, known.name);
    });
    return found == kKnownWords.end() ? nullptr : found;
}

// INDEX(a, b), INDEX = a or INDEX = (a). False if they are cut short.
bool skip_arguments(Lexer& lexer) {
    const bool has_equals = lexer.accept("=");
    if (lexer.accept("("))
        return lexer.leave_parentheses();
    if (!has_equals)
        return true;
    const bool has_value = lexer.at_word() || lexer.token().size() > 1;
    if (has_value)
        lexer.advance();
    return has_value;
}

// What the words of a comment are, whatever their order.
struct Census {
    std::size_t locking = 0;
    std::size_t shared = 0;
    std::size_t misspelled = 0;
    std::size_t stray = 0;
    std::size_t stray_after_comma = 0;
    bool has_scroll_locks = false;
};

Census take_census(Lexer lexer) {
    Census census;
    bool in_arguments = false; // where any name may stand, up to the next closing parenthesis or known word
    for (bool after_comma = false; !lexer.at_end(); after_comma = lexer.at(","), lexer.advance()) {
        if (const KnownWord* known = find_known(lexer.token())) {
            census.locking += known->role == Role::Locking ? 1 : 0;
            census.shared += known->role == Role::Shared ? 1 : 0;
            census.has_scroll_locks |= known->hints.has(Hint::ScrollLocks);
            in_arguments = false;
            if (Lexer next = lexer; known->role == Role::Parametrized) {
                next.advance();
                in_arguments = next.at("(") || next.at("=");
            }
        } else if (lexer.at(")")) {
            in_arguments = false;
        } else if (find_similar(lexer.token()) != nullptr) {
            ++census.misspelled;
        } else if (lexer.at_word() && !in_arguments) {
            ++census.stray;
            census.stray_after_comma += after_comma ? 1 : 0;
        }
    }
    return census;
}

// What stands before the list.
struct Opening {
    bool has_with;
    bool has_parenthesis;
};

bool is_known_or_similar(std::string_view word) {
    return find_known(word) != nullptr || find_similar(word) != nullptr;
}

CommentKind classify(Opening opening, Lexer list, const Census& census) {
    const bool has_locking_word = census.locking + census.shared + census.misspelled > 0;
    if (opening.has_with && opening.has_parenthesis) {
        if (has_locking_word)
            return CommentKind::Locking;
        return list.leave_parentheses() && list.at_end() ? CommentKind::Options : CommentKind::Prose;
    }
    // The one English word that is a slip away from a hint.
    if (!is_known_or_similar(list.token()) || !has_locking_word || (!opening.has_parenthesis && list.at("PADLOCK")))
        return CommentKind::Prose;
    // In a looser form, other words make it a sentence that mentions a hint, unless commas make it a list.
    if (census.stray > (opening.has_parenthesis ? 1 : 0))
        return census.stray == census.stray_after_comma ? CommentKind::Ambiguous : CommentKind::Prose;
    return census.locking > 0 ? CommentKind::Locking : CommentKind::Ambiguous;
}

HintComment with_fault(HintComment comment, HintFault fault, std::string_view culprit) {
    comment.fault = fault;
    comment.culprit = culprit;
    return comment;
}

HintComment parse_list(HintComment comment, Lexer lexer, Opening opening, bool is_for_cursor) {
    do {
        if (!lexer.at_word())
            return with_fault(comment, HintFault::Malformed, lexer.token());
        const KnownWord* known = find_known(lexer.token());
        if (known == nullptr || known->role == Role::CursorRival ||
            (known->role == Role::CursorOption && !is_for_cursor))
            return with_fault(comment, HintFault::UnknownWord, lexer.token());
        comment.hints |= known->hints;
        lexer.advance();
        if (known->role == Role::Parametrized && !skip_arguments(lexer))
            return with_fault(comment, HintFault::Malformed, lexer.token());
    } while (lexer.accept(",") || lexer.at_word());
    if ((opening.has_parenthesis && !lexer.accept(")")) || !lexer.at_end())
        return with_fault(comment, HintFault::Malformed, lexer.token());
    return comment;
}

// AWS's converter opens the comment with a message in brackets. Its other numbers come before code that is not live.
constexpr std::string_view kConverterFrame = "[7823";

std::string_view without_converter_frame(std::string_view text) {
    const std::string_view rest = skip_blanks(text);
    // What follows the number stands in brackets, where no blank has been folded.
    if (!starts_with(rest, kConverterFrame) || rest.find_first_not_of("0123456789", 1) != kConverterFrame.size())
        return text;
    std::size_t depth = 0;
    for (std::size_t at = 0; at < rest.size(); ++at) {
        depth += rest[at] == '[' ? 1 : 0;
        if (rest[at] == ']' && --depth == 0)
            return rest.substr(at + 1);
    }
    return text;
}

// Before folding, any word that is not ASCII may hide a blank.
bool may_open_hint(std::string_view text) {
    const std::string_view word = text.substr(0, word_length(text));
    return starts_with(text, "(") || starts_with(text, "/*") || starts_with(text, kConverterFrame) ||
           same_word(word, "WITH") || !std::all_of(word.begin(), word.end(), is_ascii) || is_known_or_similar(word);
}

// The word, or as much of it as comes before what may have no width.
bool may_say_hint(std::string_view text) {
    constexpr std::string_view kWord = "HINT";
    std::size_t matched = 0;
    for (const char c : text) {
        if (matched > 0 && !is_ascii(c))
            return true;
        matched = ascii_upper(c) == kWord[matched] ? matched + 1 : ascii_upper(c) == kWord.front() ? 1 : 0;
        if (matched == kWord.size())
            return true;
    }
    return false;
}

// Looks for the opener's first character with memchr, which is all that a statement without comments costs.
bool may_hold_hint_after(std::string_view sql, std::string_view opener) {
    std::size_t at = sql.find(opener);
    if (at != std::string_view::npos && may_say_hint(sql.substr(at)))
        return true;
    for (; at != std::string_view::npos; at = sql.find(opener)) {
        sql = skip_blanks(sql.substr(at + opener.size()));
        if (may_open_hint(sql))
            return true;
    }
    return false;
}

} // namespace

HintComment parse_hint_comment(std::string_view text) {
    text = without_converter_frame(text);
    Lexer lexer(text);
    const Opening opening{lexer.accept("WITH"), lexer.accept("(")};
    const Census census = take_census(lexer);
    HintComment comment;
    comment.kind = classify(opening, lexer, census);
    const bool is_prose = comment.kind == CommentKind::Prose;
    comment = parse_list(comment, lexer, opening, census.has_scroll_locks);
    const PathHints paths = comment.fault == HintFault::None ? parse_path_hints(text) : PathHints{};
    // Without WITH (...) or a word about locks, only a flawless list of these is taken for hints.
    if (is_prose && (paths.empty() || paths.is_garbled || !comment.hints.empty()))
        return {};
    comment.kind = is_prose ? CommentKind::Ambiguous : comment.kind;
    comment.path_hints = paths.empty() ? std::string_view{} : text;
    comment.has_other_words = comment.fault != HintFault::None && census.stray + census.misspelled > 0;
    return comment;
}

HintComment parse_hint_list(std::string_view text) {
    HintComment comment;
    comment.kind = CommentKind::Locking;
    if (const Lexer lexer(text); !lexer.at_end())
        comment = parse_list(comment, lexer, {}, false);
    if (comment.fault == HintFault::None && !parse_path_hints(text).empty())
        comment.path_hints = text;
    return comment;
}

const char* similar_hint_name(std::string_view word) {
    const KnownWord* similar = find_similar(word);
    return similar == nullptr ? nullptr : similar->name.data();
}

bool may_hold_hint(std::string_view sql) {
    return may_hold_hint_after(sql, "/*") || may_hold_hint_after(sql, "--");
}

std::optional<CommentSpan> take_comment(std::string_view& gap) {
    gap.remove_prefix(std::min(gap.find_first_of("/-"), gap.size()));
    const bool is_block = starts_with(gap, "/*");
    if (!is_block && !starts_with(gap, "--"))
        return std::nullopt;
    const std::size_t length = is_block ? block_comment_length(gap) : gap.find_first_of("\r\n");
    const std::string_view whole = gap.substr(0, length);
    const std::size_t closer = is_block && length != std::string_view::npos ? 2 : 0;
    gap.remove_prefix(whole.size());
    return CommentSpan{whole, whole.substr(2, whole.size() - 2 - closer)};
}

} // namespace mssql_locks
