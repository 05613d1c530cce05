#include "mssql_locks/hints/text.hpp"

#include "mssql_locks/core/words.hpp"

extern "C" {
#include "parser/scanner.h"
#include "parser/scansup.h"
}

namespace mssql_locks {

namespace {

// Reads no further than the next statement's first token, or a script of n statements would cost n squared.
bool holds_no_statement(const char* rest) {
    for (std::size_t depth = 0; *rest != '\0';) {
        const bool opens = strncmp(rest, "/*", 2) == 0;
        if (opens || (depth > 0 && strncmp(rest, "*/", 2) == 0)) {
            depth = opens ? depth + 1 : depth - 1;
            rest += 2;
        } else if (depth > 0 || *rest == ';' || scanner_isspace(*rest)) {
            ++rest;
        } else if (strncmp(rest, "--", 2) == 0) {
            rest += strcspn(rest, "\r\n");
        } else {
            return false;
        }
    }
    return true;
}

} // namespace

std::string_view HintedText::statement_in(const char* source, int location, int length) {
    if (source == nullptr)
        return {};
    if (location < 0)
        return source;
    // What follows the last semicolon belongs to no statement, and a hint there would go unnoticed.
    const bool is_last = length <= 0 || holds_no_statement(source + location + length);
    return is_last ? std::string_view(source + location) : std::string_view(source + location, length);
}

HintedText::HintedText(const char* source, std::string_view part)
    : source_(source), text_(pnstrdup(part.data(), part.size())), offset_(static_cast<int>(part.data() - source)) {
    core_yy_extra_type state;
    core_yyscan_t scanner = scanner_init(text_, &state, &ScanKeywords, ScanKeywordTokens);
    state.escape_string_warning = false; // the parser has said it already

    const std::string_view text = text_;
    std::size_t gap_start = 0;
    core_YYSTYPE value;
    int location = 0;
    while (core_yylex(&value, &location, scanner) != 0) {
        collect_hints(text.substr(gap_start, location - gap_start));
        // The scanner tells no length, but ends the current token with a zero byte in its own copy of the text.
        gap_start = location + tokens_.push_back(text.substr(location, strlen(state.scanbuf + location))).size();
    }
    collect_hints(text.substr(gap_start));
    scanner_finish(scanner);
}

void HintedText::collect_hints(std::string_view gap) {
    while (const std::optional<CommentSpan> span = take_comment(gap)) {
        if (const HintComment comment = parse_hint_comment(span->text); comment.kind != CommentKind::Prose)
            hints_.push_back({comment, static_cast<int>(span->whole.data() - text_), tokens_.size()});
    }
}

std::size_t HintedText::token_at(int location) const {
    return std::partition_point(tokens_.begin(), tokens_.end(),
                                [&](std::string_view token) { return token.data() - text_ < location; }) -
           tokens_.begin();
}

bool HintedText::is(std::size_t position, std::string_view spelling) const {
    return position < tokens_.size() && same_word(tokens_[position], spelling);
}

bool HintedText::is_any(std::size_t position, std::initializer_list<std::string_view> spellings) const {
    return std::any_of(spellings.begin(), spellings.end(),
                       [&](std::string_view spelling) { return is(position, spelling); });
}

int HintedText::error_position(int location) const {
    return errposition(pg_mbstrlen_with_len(source_, offset_ + location) + 1);
}

} // namespace mssql_locks
