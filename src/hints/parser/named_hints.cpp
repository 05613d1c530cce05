#include "mssql_locks/hints/parser/named_hints.hpp"

namespace mssql_locks {

namespace {

// Moves past "TABLE HINT (" if that comes next.
bool accept_opening(Lexer& lexer) {
    Lexer ahead = lexer;
    const bool is_found =
        (ahead.accept("TABLE_HINT") || (ahead.accept("TABLE") && ahead.accept("HINT"))) && ahead.accept("(");
    if (is_found)
        lexer = ahead;
    return is_found;
}

// The message in the frame of AWS's converter is one token, which is in brackets.
bool has_other_words(Lexer lexer) {
    if (starts_with(lexer.token(), "[7823"))
        lexer.advance();
    while (!lexer.at_end()) {
        if (accept_opening(lexer) || (lexer.accept("OPTION") && lexer.accept("(")))
            lexer.leave_parentheses();
        else if (lexer.at_word() || lexer.token().size() > 1)
            return true;
        else
            lexer.advance();
    }
    return false;
}

// Of up to three parts, the last two count.
bool read_table(Lexer& lexer, HintedTable& table) {
    do {
        const std::optional<HintedName> part = lexer.take_name();
        if (!part)
            return false;
        table = {table.name, *part};
    } while (lexer.accept("."));
    return true;
}

} // namespace

NamedHintReader::NamedHintReader(std::string_view comment)
    : lexer_(comment), is_sentence_(!lexer_.at("+") && has_other_words(lexer_)) {}

std::optional<NamedHint> NamedHintReader::next() {
    for (; !lexer_.at_end(); lexer_.advance()) {
        if (accept_opening(lexer_))
            return read_arguments();
        depth_ = depth_ + (lexer_.at("(") ? 1 : 0) - (lexer_.at(")") && depth_ > 0 ? 1 : 0);
    }
    return std::nullopt;
}

NamedHint NamedHintReader::read_arguments() {
    NamedHint hint{parse_hint_list({}), {}, depth_ > 0};
    if (read_table(lexer_, hint.table)) {
        lexer_.accept(",");
        const char* start = lexer_.token().data();
        for (std::size_t depth = 0; !lexer_.at_end() && (depth > 0 || !lexer_.at(")")); lexer_.advance())
            depth = depth + (lexer_.at("(") ? 1 : 0) - (lexer_.at(")") ? 1 : 0);
        const std::string_view list(start, lexer_.token().data() - start);
        if (lexer_.accept(")"))
            return {parse_hint_list(list), hint.table, hint.is_in_option};
    }
    hint.fault = HintFault::Malformed;
    hint.culprit = lexer_.token();
    return hint;
}

} // namespace mssql_locks
