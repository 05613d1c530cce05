#include "mssql_locks/hints/statement_text.hpp"

extern "C" {
#include "parser/scanner.h"
#include "parser/scansup.h"
}

namespace mssql_locks {

namespace {

// Past blanks, comments and semicolons. It reads no further, or a script of n statements would cost n squared.
const char* next_token(const char* rest) {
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
            break;
        }
    }
    return rest;
}

// Where the last statement that had another after it ended. Statements are analyzed in order, as a rule.
struct {
    const char* source;
    int semicolon;
} last_end;

// Only a scanner can tell a semicolon from one in a string or a comment.
int scan_for_start(const char* source, int location) {
    char* before = pnstrdup(source, location);
    core_yy_extra_type state;
    core_yyscan_t scanner = scanner_init(before, &state, &ScanKeywords, ScanKeywordTokens);
    state.escape_string_warning = false;
    int start = 0;
    core_YYSTYPE value;
    int token_location = 0;
    while (const int token = core_yylex(&value, &token_location, scanner))
        start = token == ';' ? token_location + 1 : location;
    scanner_finish(scanner);
    pfree(before);
    return start;
}

int start_of_leading_comments(const char* source, int location) {
    if (compat::kStatementsIncludeLeadingComments || location == 0)
        return location;
    if (last_end.source == source && last_end.semicolon < location && source[last_end.semicolon] == ';' &&
        next_token(source + last_end.semicolon) == source + location)
        return last_end.semicolon + 1;
    return next_token(source) == source + location ? 0 : scan_for_start(source, location);
}

} // namespace

std::string_view statement_in(const char* source, int location, int length) {
    if (source == nullptr)
        return {};
    if (location < 0)
        return source;
    const int start = start_of_leading_comments(source, location);
    // What follows the last semicolon belongs to no statement, and a hint there would go unnoticed.
    if (length <= 0 || *next_token(source + location + length) == '\0')
        return source + start;
    last_end = {source, location + length};
    return {source + start, static_cast<std::size_t>(location + length - start)};
}

} // namespace mssql_locks
