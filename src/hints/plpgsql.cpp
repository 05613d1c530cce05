// PL/pgSQL cuts a body into fragments for the SQL parser. A plain SQL command keeps everything up to its semicolon,
// except that its INTO clause is blanked out. Any other query or expression ends at its last token.
#include "mssql_locks/hints/plpgsql.hpp"

#include "mssql_locks/hints/errors.hpp"

namespace mssql_locks {

namespace {

enum class Fate : std::uint8_t { Kept, CutOff, Misplaced };

// Follows the statements of a body closely enough to tell what becomes of a comment before the next token.
class StatementTracker {
public:
    explicit StatementTracker(const HintedText& source) : text_(source) {}

    Fate fate_before(std::size_t token) {
        while (next_ < token)
            pass(next_++);
        if (!statement_.may_name_table || statement_.in_into_clause)
            return Fate::Misplaced;
        const bool ends_fragment = token == text_.token_count() || separates_fragments(token) ||
                                   (statement_.parentheses == 0 && text_.is_any(token, {";", "LOOP", "THEN", "INTO"}));
        return ends_fragment && !statement_.is_plain_sql ? Fate::CutOff : Fate::Kept;
    }

private:
    struct Statement {
        std::optional<std::size_t> first_token;
        bool is_plain_sql = false;
        bool has_expression_list = false;
        bool may_name_table = false; // since the fragment began
        bool in_into_clause = false;
        bool in_cursor_arguments = false;
        int parentheses = 0;
        int cases = 0;
    };

    void pass(std::size_t token) {
        if (ends_statement(token)) {
            statement_ = {};
            in_declarations_ = text_.is(token, "DECLARE") || (in_declarations_ && !text_.is(token, "BEGIN"));
            return;
        }
        if (!statement_.first_token)
            begin_statement(token);
        else if (text_.is(token, "CASE") && !text_.is(token - 1, "END"))
            ++statement_.cases;
        else if (text_.is(token, "END") && statement_.cases > 0)
            --statement_.cases;

        if (separates_fragments(token))
            statement_.may_name_table = false;
        if (statement_.parentheses == 0)
            statement_.in_cursor_arguments = may_open_cursor_arguments(token);
        statement_.parentheses += (text_.is(token, "(") ? 1 : 0) - (text_.is(token, ")") ? 1 : 0);
        statement_.has_expression_list |= text_.is(token, "EXECUTE");
        statement_.may_name_table |= text_.is_any(token, {"FROM", "INSERT", "UPDATE", "MERGE", "TABLE", "COPY"}) &&
                                     (statement_.parentheses > 0 || !is_one_of({"FETCH", "MOVE"}));
        statement_.in_into_clause = is_in_into_clause(token);
    }

    void begin_statement(std::size_t token) {
        statement_.first_token = token;
        statement_.is_plain_sql = is_one_of({"SELECT", "INSERT", "UPDATE", "DELETE", "MERGE", "WITH", "TABLE", "VALUES",
                                             "CREATE", "ALTER", "EXPLAIN", "PREPARE", "COPY"});
        statement_.has_expression_list = is_one_of({"RAISE", "ASSERT"});
    }

    // A declaration or an assignment begins with a variable's name, which may be any word.
    bool is_one_of(std::initializer_list<std::string_view> commands) const {
        const std::size_t first = statement_.first_token.value_or(text_.token_count());
        return text_.is_any(first, commands) && !in_declarations_ && !text_.is_any(first + 1, {":=", "=", "[", "."});
    }

    bool separates_fragments(std::size_t token) const {
        if (statement_.is_plain_sql || statement_.cases > 0)
            return false;
        if (statement_.parentheses > 0)
            return statement_.in_cursor_arguments && statement_.parentheses == 1 && text_.is_any(token, {",", ")"});
        return text_.is_any(token, {"WHEN", "BY", ".."}) ||
               (statement_.has_expression_list && text_.is_any(token, {",", "USING"}));
    }

    // OPEN name (...) or FOR record IN name (...)
    bool may_open_cursor_arguments(std::size_t token) const {
        return text_.is(token, "(") && !statement_.may_name_table && is_one_of({"OPEN", "FOR", "<<"}) &&
               !text_.is_any(token + 1, {"SELECT", "INSERT", "UPDATE", "DELETE", "MERGE", "WITH", "TABLE", "VALUES"});
    }

    bool ends_statement(std::size_t token) const {
        if (text_.is(token, ";"))
            return true;
        return !statement_.is_plain_sql && statement_.parentheses == 0 && statement_.cases == 0 &&
               !text_.is(token - 1, ".") && text_.is_any(token, {"DECLARE", "BEGIN", "THEN", "ELSE", "LOOP"});
    }

    // INTO [STRICT] name [. name] [, ...]
    bool is_in_into_clause(std::size_t token) const {
        if (text_.is(token, "INTO"))
            return !text_.is_any(token - 1, {"INSERT", "MERGE"});
        return statement_.in_into_clause &&
               (text_.is_any(token, {".", ","}) || text_.is_any(token - 1, {"INTO", "STRICT", ".", ","}));
    }

    const HintedText& text_;
    std::size_t next_ = 0;
    bool in_declarations_ = false;
    Statement statement_;
};

bool is_faulty(const HintedText& text, const FoundHint& hint, Fate fate) {
    // A bare NOWAIT after FOR UPDATE or FOR SHARE is PostgreSQL's own, commented out.
    const bool follows_locking_clause = text.is_any(hint.next_token - 1, {"UPDATE", "SHARE"});
    if (hint.kind != CommentKind::Locking && (fate != Fate::CutOff || follows_locking_clause))
        return false;
    return hint.fault != HintFault::None || hint.hints.has(Hint::ScrollLocks) ||
           (fate != Fate::Kept && !hint.hints.empty());
}

void report_loss(const HintedText& text, const FoundHint& hint) {
    ereport(severity_of_losing(hint.hints), errcode(ERRCODE_SYNTAX_ERROR),
            errmsg("table hint would be lost in PL/pgSQL"),
            errdetail("PL/pgSQL drops a comment that ends a query or an expression."),
            errhint("Add a clause after the hint, such as WHERE true."), text.error_position(hint.location));
}

void raise_fault(const HintedText& text, const FoundHint& hint, Fate fate) {
    check_hint_syntax(text, hint);
    if (fate == Fate::Misplaced || hint.hints.has(Hint::ScrollLocks))
        raise_misplaced_hint(text, hint);
    report_loss(text, hint);
}

bool find_fault(const char* body, bool raises) {
    return with_errors_in_body(body, [&] {
        const HintedText text(body, body);
        StatementTracker tracker(text);
        return std::any_of(text.hints().begin(), text.hints().end(), [&](const FoundHint& hint) {
            const Fate fate = tracker.fate_before(hint.next_token);
            const bool faulty = is_faulty(text, hint, fate);
            if (faulty && raises)
                raise_fault(text, hint, fate);
            else if (raises && fate == Fate::CutOff && !hint.path_hints.empty())
                report_loss(text, hint);
            return faulty;
        });
    });
}

} // namespace

bool has_faulty_plpgsql_hint(const char* body) {
    return find_fault(body, false);
}

void check_plpgsql_hints(const char* body) {
    find_fault(body, true);
}

} // namespace mssql_locks
