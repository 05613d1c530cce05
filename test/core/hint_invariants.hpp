// What holds of the hint parser for any bytes at all. The property tests and the fuzzer both ask.
#pragma once

#include "mssql_locks/core/words.hpp"
#include "mssql_locks/hints/parser/folding.hpp"
#include "mssql_locks/hints/parser/named_hints.hpp"
#include "mssql_locks/hints/parser/path_hints.hpp"

#include <string>

namespace mssql_locks::hint_rules {

inline bool lies_within(std::string_view part, std::string_view whole) {
    return part.data() >= whole.data() && part.data() + part.size() <= whole.data() + whole.size();
}

inline bool mean_the_same(const HintComment& a, const HintComment& b) {
    return a.kind == b.kind && a.hints == b.hints && a.fault == b.fault && same_word(a.culprit, b.culprit) &&
           a.path_hints.empty() == b.path_hints.empty();
}

inline std::string folded(std::string_view text) {
    std::string result(text);
    result.resize(fold_to_ascii(result.data(), result.size()));
    return result;
}

inline const char* rule_broken_by_named_hints(std::string_view text) {
    std::size_t count = 0;
    for (NamedHintReader reader(text); const std::optional<NamedHint> hint = reader.next();) {
        if (++count > text.size())
            return "each TABLE HINT takes some of the text";
        if (hint->fault != HintFault::None ? !lies_within(hint->culprit, text)
                                           : !lies_within(hint->table.name.text, text))
            return "a TABLE HINT points into the comment";
        if (!hint->path_hints.empty() && !lies_within(hint->path_hints, text))
            return "so do its index hints";
    }
    return nullptr;
}

// The rule that the text of a comment breaks, or null.
inline const char* rule_broken_by_comment(std::string_view text) {
    const HintComment comment = parse_hint_comment(text);
    const bool is_faulty = comment.fault != HintFault::None;
    if (comment.kind == CommentKind::Prose && (is_faulty || !comment.hints.empty() || !comment.path_hints.empty()))
        return "prose has neither hints nor faults";
    if (comment.kind == CommentKind::Options && !comment.hints.empty())
        return "a list of options has no locking hint";
    if (comment.kind != CommentKind::Prose && text.substr(0, 1) == "+")
        return "pg_hint_plan's comments are prose";
    if (is_faulty && !lies_within(comment.culprit, text))
        return "a fault points into the comment";
    if (comment.has_other_words && !is_faulty)
        return "a flawless list has no other words";
    const PathHints paths = parse_path_hints(text);
    const bool may_have_frame = text.find("[7823") != std::string_view::npos;
    if (comment.kind != CommentKind::Prose && !is_faulty && !may_have_frame &&
        paths.empty() != comment.path_hints.empty())
        return "a list keeps its INDEX, FORCESEEK and FORCESCAN";
    if (!paths.seek_columns.empty() && (!paths.forces_seek || paths.indexes.empty()))
        return "columns belong to FORCESEEK and an index";
    for (const HintedNames* names : {&paths.indexes, &paths.seek_columns}) {
        if (!std::all_of(names->begin(), names->end(),
                         [&](const HintedName& name) { return lies_within(name.text, text); }))
            return "a name points into the comment";
    }

    std::string upper(text);
    std::transform(upper.begin(), upper.end(), upper.begin(), ascii_upper);
    if (!mean_the_same(comment, parse_hint_comment(upper)))
        return "letter case does not matter";
    if (!mean_the_same(comment, parse_hint_comment(" \r\n\t" + std::string(text))))
        return "leading blanks do not matter";
    if (!may_have_frame &&
        !mean_the_same(comment, parse_hint_comment("[7823 - It's [not] UPDLOCK.]" + std::string(text))))
        return "the converter's frame does not matter";
    return rule_broken_by_named_hints(text);
}

// The same for every comment in what might lie between two tokens.
inline const char* rule_broken_by_gap(std::string_view gap) {
    std::string_view rest = gap;
    for (std::size_t left = rest.size(); const std::optional<CommentSpan> span = take_comment(rest);
         left = rest.size()) {
        if (rest.size() >= left)
            return "taking a comment shortens the gap";
        if (!lies_within(span->whole, gap) || !lies_within(span->text, span->whole))
            return "a comment lies in its gap";
        const std::string text = folded(span->text);
        if (text.size() > span->text.size() || (std::all_of(gap.begin(), gap.end(), is_ascii) && text != span->text))
            return "folding adds nothing, and leaves ASCII alone";
        if ((parse_hint_comment(text).kind != CommentKind::Prose || NamedHintReader(text).next()) &&
            !may_hold_hint(gap))
            return "the quick test misses no hint";
        if (const char* rule = rule_broken_by_comment(text))
            return rule;
    }
    return nullptr;
}

inline const char* rule_broken_by(std::string_view bytes) {
    const char* rule = rule_broken_by_comment(bytes);
    return rule != nullptr ? rule : rule_broken_by_gap(bytes);
}

} // namespace mssql_locks::hint_rules
