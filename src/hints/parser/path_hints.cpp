#include "mssql_locks/hints/parser/path_hints.hpp"

namespace mssql_locks {

namespace {

bool read_name(Lexer& lexer, HintedNames& names) {
    const std::optional<HintedName> name = lexer.take_name();
    return name && names.add(*name);
}

// From after an opening parenthesis to after the closing one.
bool read_names(Lexer& lexer, HintedNames& names) {
    do {
        if (!read_name(lexer, names))
            return false;
    } while (lexer.accept(","));
    return lexer.accept(")");
}

bool read_index_arguments(Lexer lexer, PathHints& hints) {
    const bool has_equals = lexer.accept("=");
    if (lexer.accept("("))
        return read_names(lexer, hints.indexes);
    return has_equals && read_name(lexer, hints.indexes);
}

bool read_seek_arguments(Lexer lexer, PathHints& hints) {
    if (!lexer.accept("("))
        return true;
    return read_name(lexer, hints.indexes) && (!lexer.accept("(") || read_names(lexer, hints.seek_columns)) &&
           lexer.accept(")");
}

} // namespace

PathHints parse_path_hints(std::string_view text) {
    PathHints hints;
    for (Lexer lexer(text); !lexer.at_end();) {
        if (lexer.accept("INDEX")) {
            hints.is_garbled |= !read_index_arguments(lexer, hints);
        } else if (lexer.accept("FORCESEEK")) {
            hints.forces_seek = true;
            hints.is_garbled |= !read_seek_arguments(lexer, hints);
        } else {
            hints.forces_scan |= lexer.at("FORCESCAN");
            lexer.advance();
            continue;
        }
        // An index may have the name of a hint.
        const bool has_equals = lexer.accept("=");
        if (lexer.accept("("))
            lexer.leave_parentheses();
        else if (has_equals)
            lexer.advance();
    }
    return hints;
}

} // namespace mssql_locks
