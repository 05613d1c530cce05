#include "mssql_locks/hints/routine_bodies.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/hints/index_names.hpp"

extern "C" {
#include "common/keywords.h"
#include "utils/varlena.h"
}

namespace mssql_locks {

namespace {

// Null unless the token can be a table's name or alias.
char* identifier_at(const HintedText& text, std::size_t position) {
    if (position >= text.token_count())
        return nullptr;
    const std::string_view token = text.token(position);
    const bool is_word = word_length(token) > 0 && isdigit(static_cast<unsigned char>(token.front())) == 0 &&
                         token.find_first_of("'\"") == std::string_view::npos;
    if (!is_word && token.front() != '"')
        return nullptr;
    char* spelling = pnstrdup(token.data(), token.size());
    if (const int keyword = is_word && !text.is(position - 1, ".") ? ScanKeywordLookup(spelling, &ScanKeywords) : -1;
        keyword >= 0 && ScanKeywordCategories[keyword] >= TYPE_FUNC_NAME_KEYWORD)
        return nullptr;
    List* names = NIL;
    return SplitIdentifierString(spelling, '.', &names) && names != NIL ? static_cast<char*>(linitial(names)) : nullptr;
}

// What a table is for, if its name may come after this token.
std::optional<CmdType> command_after(const HintedText& text, std::size_t token, bool is_in_from_list) {
    if (text.is(token, "FROM") && !text.is(token - 1, "DISTINCT"))
        return text.is(token - 1, "DELETE") ? CMD_DELETE : CMD_SELECT;
    if (text.is(token, "UPDATE") && !text.is_any(token - 1, {"FOR", "KEY", "DO", "THEN", "ON"}))
        return CMD_UPDATE;
    if (text.is(token, "UPDATE") && text.is(token - 1, "THEN") && !text.is(token + 1, "SET"))
        return CMD_UPDATE;
    if (text.is(token, "INTO") && text.is_any(token - 1, {"INSERT", "MERGE"}))
        return text.is(token - 1, "INSERT") ? CMD_INSERT : CMD_MERGE;
    const bool continues_list =
        is_in_from_list && (text.is(token, ",") || (text.is(token, "USING") && !text.is(token + 1, "(")));
    if (continues_list || text.is_any(token, {"JOIN", "COPY"}) ||
        (text.is(token, "TABLE") &&
         !text.is_any(token - 1, {"CREATE", "TEMP", "TEMPORARY", "UNLOGGED", "ALTER", "DROP", "LOCK", "TRUNCATE"})))
        return CMD_SELECT;
    return std::nullopt;
}

// The token after a list in parentheses, if a flat one opens here.
std::size_t past_list(const HintedText& text, std::size_t token) {
    if (!text.is(token, "("))
        return token;
    std::size_t end = token + 1;
    while (end < text.token_count() && !text.is_any(end, {"(", ")", ";"}))
        ++end;
    return text.is(end, ")") ? end + 1 : token;
}

Node* find_option(const List* options, const char* name) {
    ListCell* cell = nullptr;
    foreach (cell, options) {
        if (const auto* option = lfirst_node(DefElem, cell); strcmp(option->defname, name) == 0)
            return option->arg;
    }
    return nullptr;
}

void check_body(const char* body) {
    const HintedText text(body, body);
    const BodySketch sketch(text);
    for (const FoundHint& hint : text.hints()) {
        if (hint.kind != CommentKind::Locking)
            continue;
        const bool follows_table = sketch.reference_before(hint) != nullptr;
        if (follows_table || !hint.has_other_words)
            check_hint_syntax(text, hint);
        if (follows_table ? hint.hints.has(Hint::ScrollLocks) : sketch.is_surely_misplaced(hint))
            refuse_misplaced_hint(text, hint);
    }
    for (const FoundHint& hint : text.named_hints())
        check_hint_syntax(text, hint);
}

} // namespace

BodySketch::BodySketch(const HintedText& body) : text_(body) {
    Place place{0, false};
    // One for each open parenthesis or CASE.
    struct Nesting {
        bool is_in_from_list;
        bool has_own_from; // as in extract(year FROM d)
    };
    ContextArray<Nesting> nestings;
    nestings.push_back({});
    for (std::size_t token = 0, reference_end = 0; token < text_.token_count(); ++token) {
        places_.push_back(place);
        Nesting& nesting = nestings[nestings.size() - 1];
        if (const std::optional<CmdType> command = command_after(text_, token, nesting.is_in_from_list);
            command && token >= reference_end && !nesting.has_own_from) {
            nesting.is_in_from_list |= text_.is_any(token, {"FROM", "INTO"});
            reference_end = read_reference(token + 1, *command, place.statement);
        } else if (text_.is_any(token, {"SELECT", "WHERE", "GROUP", "HAVING", "WINDOW", "ORDER", "LIMIT", "SET",
                                        "VALUES", "RETURNING", "INTO", "FOR", "LOOP", "THEN"})) {
            nesting.is_in_from_list = false;
        }
        place.may_name_table |= text_.is_any(token, {"FROM", "INSERT", "UPDATE", "MERGE", "TABLE", "COPY"});
        if (text_.is(token, ";")) {
            place = {place.statement + 1, false};
            nestings.clear();
            nestings.push_back({});
        } else if (text_.is_any(token, {"(", "CASE"})) {
            nestings.push_back({false, text_.is_any(token - 1, {"EXTRACT", "SUBSTRING", "TRIM", "OVERLAY"})});
        } else if (text_.is_any(token, {")", "END"}) && nestings.size() > 1) {
            nestings.truncate(nestings.size() - 1);
        }
    }
    places_.push_back(place);
}

// Returns the token after the reference, if there is one there.
std::size_t BodySketch::read_reference(std::size_t token, CmdType command, std::size_t statement) {
    const std::size_t start = token;
    while (text_.is_any(token, {"ONLY", "("}))
        ++token;
    RangeVar* name = makeRangeVar(nullptr, identifier_at(text_, token++), -1);
    for (; name->relname != nullptr && text_.is(token, "."); token += 2)
        name->schemaname = std::exchange(name->relname, identifier_at(text_, token + 1));
    const bool is_function = text_.is(token, "(") && command == CMD_SELECT && !text_.is(start - 1, "COPY");
    if (name->relname == nullptr || is_function)
        return start;
    const std::size_t name_end = token;
    if (text_.is(token, "*") || (text_.is(token, ")") && text_.is(start, "ONLY")))
        ++token;
    const std::size_t alias_token = text_.is(token, "AS") ? token + 1 : token;
    if (const char* alias = identifier_at(text_, alias_token);
        alias != nullptr && !text_.is_any(token, {"SET", "LOOP", "BY", "VALUES", "OVERRIDING"})) {
        name->alias = makeAlias(alias, NIL);
        token = command == CMD_SELECT ? past_list(text_, alias_token + 1) : alias_token + 1;
    }
    if (text_.is(token, "TABLESAMPLE"))
        token = past_list(text_, token + 2);
    if (text_.is(token, "REPEATABLE"))
        token = past_list(text_, token + 1);
    return references_.push_back({name, command, statement, name_end, token}).end;
}

const SketchedReference* BodySketch::reference_before(const FoundHint& hint) const {
    const SketchedReference* found = std::partition_point(
        references_.begin(), references_.end(), [&](const SketchedReference& it) { return it.end < hint.next_token; });
    return found != references_.end() && found->name_end <= hint.next_token ? found : nullptr;
}

ContextArray<const SketchedReference*> BodySketch::references_named_by(const FoundHint& hint) const {
    const std::size_t statement = places_[hint.next_token].statement;
    const SketchedReference* first = std::partition_point(
        references_.begin(), references_.end(), [&](const SketchedReference& it) { return it.statement < statement; });
    ContextArray<const SketchedReference*> by_alias;
    ContextArray<const SketchedReference*> by_name;
    for (const SketchedReference* it = first; it != references_.end() && it->statement == statement; ++it) {
        if (it->name->alias != nullptr && is_name_of(hint.table.name, it->name->alias->aliasname))
            by_alias.push_back(it);
        if (is_name_of(hint.table.name, it->name->relname))
            by_name.push_back(it);
    }
    return by_alias.empty() ? by_name : by_alias;
}

bool BodySketch::is_surely_misplaced(const FoundHint& hint) const {
    return hint.kind == CommentKind::Locking && !hint.has_other_words && !hint.hints.empty() &&
           (hint.hints.has(Hint::ScrollLocks) || !places_[hint.next_token].may_name_table);
}

const char* plpgsql_body_of(Node* statement) {
    const bool is_block = IsA(statement, DoStmt);
    if (!is_block && !IsA(statement, CreateFunctionStmt))
        return nullptr;
    const List* options =
        is_block ? castNode(DoStmt, statement)->args : castNode(CreateFunctionStmt, statement)->options;
    Node* language = find_option(options, "language");
    Node* body = find_option(options, "as");
    if (body == nullptr || (language == nullptr ? !is_block : strcmp(strVal(language), "plpgsql") != 0))
        return nullptr;
    return strVal(is_block ? body : linitial(castNode(List, body)));
}

// A restore turns check_function_bodies off, and must go through. Each hint is checked again when its statement runs,
// which is also soon enough for a warning.
void check_hints_of_body(Node* statement) {
    const char* body = plpgsql_body_of(statement);
    if (body != nullptr && (check_function_bodies || IsA(statement, DoStmt)) && refusal_level() == ERROR &&
        may_hold_hint(body) && is_extension_installed())
        with_errors_in_body(body, [body] { check_body(body); });
}

} // namespace mssql_locks
