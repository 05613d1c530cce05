#include "mssql_locks/hints/plpgsql.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/settings.hpp"
#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/hints/plpgsql_expressions.hpp"
#include "mssql_locks/hints/routine_bodies.hpp"

namespace mssql_locks {

namespace {

// A piece that may name a table, and where it stands in the body.
struct Piece {
    const PLpgSQL_expr* expression;
    std::size_t first_token;
    std::size_t end_token;
    int location; // of the start of its text
    const char* restored = nullptr;
};

// The length of the piece's text if the body has that here, or else 0. PL/pgSQL has blanked out an INTO clause.
std::size_t length_if_at(const char* body, const char* piece) {
    std::size_t at = 0;
    while (piece[at] != '\0') {
        if (piece[at] == ' ' && pg_strncasecmp(body + at, "INTO", 4) == 0)
            at += strnlen(body + at, strspn(piece + at, " "));
        else if (piece[at] == body[at])
            ++at;
        else
            return 0;
    }
    return at;
}

// Gives each comment of a body to the piece that it belongs to.
class Restorer {
public:
    Restorer(const char* body, const PLpgSQL_function& function) : text_(body, body) {
        for (const PLpgSQL_expr* expression : expressions_of(function)) {
            if (may_name_table(expression->query) && !locate(expression))
                rewritten_.push_back(expression->query);
        }
        for (const FoundHint& hint : text_.hints())
            place(hint);
        const char* last_comment = nullptr;
        for (const FoundHint& hint : text_.named_hints()) {
            if (std::exchange(last_comment, hint.comment.data()) != hint.comment.data())
                place_named(hint);
        }
    }

    const ContextArray<Piece>& pieces() const { return pieces_; }

private:
    static bool may_name_table(const char* piece) {
        const std::initializer_list<const char*> words = {"FROM", "INTO", "UPDATE", "TABLE", "COPY"};
        return std::any_of(words.begin(), words.end(),
                           [piece](const char* word) { return strcasestr(piece, word) != nullptr; });
    }

    // The pieces come in the order of the text, so each is the first match after the last.
    bool locate(const PLpgSQL_expr* expression) {
        const char* piece = expression->query;
        const std::size_t from = pieces_.empty() ? 0 : pieces_[pieces_.size() - 1].end_token;
        for (std::size_t token = from; token < text_.token_count(); ++token) {
            const char* start = text_.token(token).data();
            // PERFORM has become SELECT, which is a letter shorter.
            const std::size_t skipped = text_.is(token, "PERFORM") && starts_with(piece, "SELECT") ? 6 : 0;
            start += skipped != 0 ? 1 : 0;
            const std::size_t length = length_if_at(start + skipped, piece + skipped);
            if (length == 0)
                continue;
            const int location = static_cast<int>(start - text_.text());
            pieces_.push_back(
                {expression, token, text_.token_at(location + static_cast<int>(skipped + length)), location});
            return true;
        }
        return false;
    }

    // The last that begins before the comment, or null.
    Piece* piece_before(const FoundHint& hint) const {
        Piece* next = std::partition_point(pieces_.begin(), pieces_.end(),
                                           [&](const Piece& piece) { return piece.first_token < hint.next_token; });
        return next == pieces_.begin() ? nullptr : next - 1;
    }

    static bool is_kept_in(const Piece* piece, const FoundHint& hint) {
        if (piece == nullptr || hint.next_token > piece->end_token)
            return false;
        const std::string_view text = piece->expression->query;
        const auto offset = static_cast<std::size_t>(hint.location - piece->location);
        return offset < text.size() && starts_with(text.substr(offset), hint.comment.substr(0, 2));
    }

    // The conditions of CASE and the arguments of a cursor are not the body's text. Each of their comments counts once.
    bool is_kept_in_rewritten(const FoundHint& hint) {
        for (std::string_view& rest : rewritten_) {
            if (const std::size_t at = rest.find(hint.comment); at != std::string_view::npos) {
                rest.remove_prefix(at + hint.comment.size());
                return true;
            }
        }
        return false;
    }

    bool lie_in_one_statement(std::size_t first, std::size_t end) const {
        while (first < end && !text_.is_any(first, {";", "THEN", "ELSE", "LOOP", "BEGIN"}))
            ++first;
        return first >= end;
    }

    static void restore(Piece& piece, const FoundHint& hint) {
        piece.restored = psprintf("%s\n%s", piece.restored != nullptr ? piece.restored : piece.expression->query,
                                  pnstrdup(hint.comment.data(), hint.comment.size()));
    }

    void place(const FoundHint& hint) {
        Piece* piece = piece_before(hint);
        if (is_kept_in(piece, hint))
            return;
        if (piece != nullptr && piece->end_token == hint.next_token)
            restore(*piece, hint);
        else if (!is_kept_in_rewritten(hint) && !hint.hints.empty())
            refuse(hint);
    }

    // After a name, it may be a hint however it is worded.
    void refuse(const FoundHint& hint) {
        if (sketch_ == nullptr)
            sketch_ = make_in_context<BodySketch>(text_);
        if (sketch_->reference_before(hint) != nullptr)
            ereport(refusal_level(), errcode(ERRCODE_SYNTAX_ERROR), errmsg("table hint would be lost in PL/pgSQL"),
                    errdetail("PL/pgSQL drops a comment that ends a cursor's argument or a condition of CASE."),
                    errhint("Put the query in parentheses."), text_.error_position(hint.location));
        else if (hint.kind == CommentKind::Locking && !hint.has_other_words)
            refuse_misplaced_hint(text_, hint);
    }

    void place_named(const FoundHint& hint) {
        Piece* before = piece_before(hint);
        Piece* after = before != nullptr ? before + 1 : pieces_.begin();
        if (is_kept_in(before, hint))
            return;
        if (before != nullptr && lie_in_one_statement(before->end_token, hint.next_token))
            restore(*before, hint);
        else if (after != pieces_.end() && lie_in_one_statement(hint.next_token, after->first_token))
            restore(*after, hint);
        else if (!is_kept_in_rewritten(hint) && !hint.is_in_sentence && check_hint_syntax(text_, hint))
            refuse_hint_without_table(text_, hint);
    }

    const HintedText text_;
    ContextArray<Piece> pieces_;
    ContextArray<std::string_view> rewritten_;
    const BodySketch* sketch_ = nullptr;
};

// What has been worked out for one compiled function. It lies in the function's memory, and goes with it.
struct Restoration {
    const PLpgSQL_function* function;
    int settings; // under which it was
    ContextArray<Piece> pieces;
};

HTAB* restorations = nullptr;
const char* innermost_block = nullptr;

int current_settings() {
    return 1 + (settings.line_comment_hints ? 1 : 0) + 2 * settings.bad_hints;
}

const char* body_of(const PLpgSQL_function& function) {
    if (!OidIsValid(function.fn_oid))
        return innermost_block != nullptr ? innermost_block : "";
    HeapTuple row = SearchSysCache1(PROCOID, ObjectIdGetDatum(function.fn_oid));
    if (!HeapTupleIsValid(row))
        return "";
    bool is_null = false;
    const Datum source = SysCacheGetAttr(PROCOID, row, Anum_pg_proc_prosrc, &is_null);
    const char* body = is_null ? "" : TextDatumGetCString(source);
    ReleaseSysCache(row);
    return body;
}

void restore_hints(Restoration& result) {
    const PLpgSQL_function& function = *result.function;
    MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "table hints", ALLOCSET_DEFAULT_SIZES);
    MemoryContext caller = MemoryContextSwitchTo(scratch);
    result.pieces.clear();
    if (const char* body = body_of(function); may_hold_hint(body)) {
        with_errors_in_body(body, [&] {
            const Restorer restorer(body, function);
            MemoryContextSwitchTo(function.fn_cxt);
            for (const Piece& piece : restorer.pieces()) {
                if (piece.restored != nullptr)
                    result.pieces.push_back(piece).restored = pstrdup(piece.restored);
            }
        });
    }
    MemoryContextSwitchTo(caller);
    MemoryContextDelete(scratch);
    result.settings = current_settings();
}

const Restoration& restoration_of(const PLpgSQL_function* function) {
    if (restorations == nullptr) {
        HASHCTL control{};
        control.keysize = sizeof(void*);
        control.entrysize = sizeof(Restoration);
        restorations = hash_create("mssql_locks functions", 64, &control, HASH_ELEM | HASH_BLOBS);
    }
    auto* known = static_cast<Restoration*>(hash_search(restorations, &function, HASH_FIND, nullptr));
    if (known == nullptr) {
        auto* on_reset =
            static_cast<MemoryContextCallback*>(MemoryContextAlloc(function->fn_cxt, sizeof(MemoryContextCallback)));
        known = new (hash_search(restorations, &function, HASH_ENTER, nullptr)) Restoration{function, 0, {}};
        *on_reset = {[](void* ended) { hash_search(restorations, ended, HASH_REMOVE, nullptr); }, known, nullptr};
        MemoryContextRegisterResetCallback(function->fn_cxt, on_reset);
    }
    if (known->settings != current_settings())
        restore_hints(*known);
    return *known;
}

// PL/pgSQL does not export the hook by which its statements can be told, but it will set it for us.
bool is_from_plpgsql(const ParseState* state) {
    static PreParseColumnRefHook known = nullptr;
    if (known == nullptr) {
        ParseState trial{};
        reinterpret_cast<ParserSetupHook>(reinterpret_cast<void (*)()>(
            load_external_function("$libdir/plpgsql", "plpgsql_parser_setup", true, nullptr)))(&trial, nullptr);
        known = trial.p_pre_columnref_hook;
    }
    return state->p_pre_columnref_hook == known;
}

} // namespace

const char* text_with_dropped_hints(const ParseState* state) {
    if (!IsTransactionState() || !is_extension_installed() || !is_from_plpgsql(state))
        return nullptr;
    const auto* expression = static_cast<const PLpgSQL_expr*>(state->p_ref_hook_state);
    if (expression == nullptr || expression->func == nullptr)
        return nullptr;
    const ContextArray<Piece>& pieces = restoration_of(expression->func).pieces;
    const Piece* found = std::find_if(pieces.begin(), pieces.end(),
                                      [expression](const Piece& piece) { return piece.expression == expression; });
    return found != pieces.end() ? found->restored : nullptr;
}

void run_block(const UtilityCall& call) {
    const char* outer = std::exchange(innermost_block, plpgsql_body_of(call.statement->utilityStmt));
    PG_TRY();
    { call.run(); }
    PG_FINALLY();
    { innermost_block = outer; }
    PG_END_TRY();
}

} // namespace mssql_locks
