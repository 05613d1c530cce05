#include "mssql_locks/hints/text.hpp"

#include "mssql_locks/backend/encodings.hpp"
#include "mssql_locks/backend/settings.hpp"
#include "mssql_locks/hints/parser/folding.hpp"

extern "C" {
#include "parser/scanner.h"
}

namespace mssql_locks {

namespace {

// The text itself, or a copy as if it had been typed in ASCII.
std::string_view folded(std::string_view text) {
    if (std::all_of(text.begin(), text.end(), is_ascii))
        return text;
    const int encoding = GetDatabaseEncoding();
    const bool is_converted = encoding != PG_UTF8 && encoding != PG_SQL_ASCII;
    char* copy = is_converted ? pstrdup(to_utf8(text, encoding)) : pnstrdup(text.data(), text.size());
    const std::string_view result(copy, fold_to_ascii(copy, strlen(copy)));
    return is_converted ? to_local(result, PG_UTF8) : result;
}

} // namespace

HintedText::HintedText(const char* source, std::string_view part)
    : source_(source), text_(pnstrdup(part.data(), part.size())), offset_(static_cast<int>(part.data() - source)) {
    core_yy_extra_type state;
    core_yyscan_t scanner = scanner_init(text_, &state, &ScanKeywords, ScanKeywordTokens);
    state.escape_string_warning = false; // the parser has said it already

    const std::string_view text = text_;
    const auto pass_gap = [this](std::string_view gap) {
        while (const std::optional<CommentSpan> span = take_comment(gap))
            collect_hints(*span);
    };
    std::size_t gap_start = 0;
    core_YYSTYPE value;
    int location = 0;
    while (core_yylex(&value, &location, scanner) != 0) {
        pass_gap(text.substr(gap_start, location - gap_start));
        // The scanner tells no length, but ends the current token with a zero byte in its own copy of the text.
        gap_start = location + tokens_.push_back(text.substr(location, strlen(state.scanbuf + location))).size();
    }
    pass_gap(text.substr(gap_start));
    scanner_finish(scanner);
}

void HintedText::collect_hints(const CommentSpan& span) {
    const std::string_view text = folded(span.text);
    const auto found = [&](const NamedHint& hint, bool is_in_sentence) {
        const int location = static_cast<int>(span.whole.data() - text_);
        const bool has_place = hint.fault != HintFault::None && text.data() == span.text.data();
        const int culprit_location = has_place ? static_cast<int>(hint.culprit.data() - text_) : location;
        return FoundHint{hint, span.whole, location, culprit_location, tokens_.size(), is_in_sentence};
    };
    // A bare TABLE HINT is no T-SQL, so nobody has commented it out to switch it off.
    const bool is_switched_off = span.whole.front() == '-' && !settings.line_comment_hints;
    if (const HintComment comment = parse_hint_comment(text); comment.kind != CommentKind::Prose) {
        (is_switched_off ? switched_off_hints_ : hints_).push_back(found({comment, {}}, false));
        return;
    }
    for (NamedHintReader reader(text); const std::optional<NamedHint> hint = reader.next();) {
        if (!(reader.is_sentence() && hint->fault != HintFault::None))
            (is_switched_off && hint->is_in_option ? switched_off_hints_ : named_hints_)
                .push_back(found(*hint, reader.is_sentence()));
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
