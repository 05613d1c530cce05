#include "mssql_locks/hints/stored_hints.hpp"

#include "mssql_locks/hints/parser/comment.hpp"
#include "mssql_locks/hints/parser/path_hints.hpp"

namespace mssql_locks {

namespace {

// To tell two aliases apart when it prints them, PostgreSQL replaces the end of one by a number.
constexpr int kLongestList = NAMEDATALEN - 1 - 4;

void begin_item(StringInfo list, const char* word) {
    appendStringInfo(list, "%s%s", list->data[list->len - 1] == '(' ? "" : ",", word);
}

void append_names(StringInfo list, const HintedNames& names) {
    for (const HintedName& name : names) {
        const bool has_bracket = name.text.find(']') != std::string_view::npos;
        appendStringInfo(list,
                         !name.is_quoted ? "%s%.*s"
                         : has_bracket   ? "%s\"%.*s\""
                                         : "%s[%.*s]",
                         &name == names.begin() ? "(" : ",", static_cast<int>(name.text.size()), name.text.data());
    }
}

void append_path_hints(StringInfo list, const PathHints& paths) {
    if (!paths.seek_columns.empty() && paths.indexes.size() == 1) {
        begin_item(list, "FORCESEEK");
        append_names(list, paths.indexes);
        append_names(list, paths.seek_columns);
        appendStringInfoString(list, "))");
    } else if (!paths.indexes.empty()) {
        begin_item(list, "INDEX");
        append_names(list, paths.indexes);
        appendStringInfoChar(list, ')');
    }
    if (paths.forces_seek && (paths.seek_columns.empty() || paths.indexes.size() != 1))
        begin_item(list, "FORCESEEK");
    if (paths.forces_scan)
        begin_item(list, "FORCESCAN");
}

void rename(RangeTblEntry* entry, std::string_view name) {
    MemoryContext outer = MemoryContextSwitchTo(GetMemoryChunkContext(entry));
    const char* text = pnstrdup(name.data(), name.size());
    entry->alias = makeAlias(text, entry->alias != nullptr ? entry->alias->colnames : NIL);
    entry->eref = makeAlias(text, entry->eref->colnames);
    MemoryContextSwitchTo(outer);
}

} // namespace

bool store_hints(RangeTblEntry* entry, StoredHints hints) {
    StringInfoData alias;
    initStringInfo(&alias);
    appendBinaryStringInfo(&alias, kStoredHintsPrefix.data(), kStoredHintsPrefix.size());
    for (unsigned position = 0; (hints.hints.bits() >> position) != 0; ++position) {
        if (const auto hint = static_cast<Hint>(position); hints.hints.has(hint))
            begin_item(&alias, hint_name(hint));
    }
    const int locking_length = alias.len;
    const PathHints paths = parse_path_hints(hints.path_hints != nullptr ? hints.path_hints : "");
    append_path_hints(&alias, paths);
    const bool fits = alias.len < kLongestList && !paths.is_garbled;
    if (!fits)
        alias.len = locking_length;
    if (alias.len > static_cast<int>(kStoredHintsPrefix.size())) {
        appendStringInfo(&alias, ") %s", entry->eref->aliasname);
        rename(entry, {alias.data, static_cast<std::size_t>(pg_mbcliplen(alias.data, alias.len, NAMEDATALEN - 1))});
    }
    return fits;
}

StoredHints take_stored_hints(RangeTblEntry* entry) {
    if (!has_stored_hints(entry))
        return {};
    const char* alias = entry->alias->aliasname;
    const std::string_view rest = alias + kStoredHintsPrefix.size();
    Lexer lexer(rest);
    for (int depth = 0; !lexer.at_end() && (depth > 0 || !lexer.at(")")); lexer.advance())
        depth += (lexer.at("(") ? 1 : 0) - (lexer.at(")") ? 1 : 0);
    const std::size_t length = lexer.token().data() - rest.data();
    const HintComment list = parse_hint_list(rest.substr(0, length));
    if (lexer.at_end() || list.fault != HintFault::None || list.hints.has(Hint::ScrollLocks) ||
        find_conflict(list.hints))
        ereport(ERROR, errcode(ERRCODE_SYNTAX_ERROR), errmsg("invalid table hints in alias \"%s\"", alias),
                errhint("Define the view again, with its hints in comments."));
    rename(entry, rest.substr(std::min(length + 2, rest.size())));
    return {list.hints, list.path_hints.empty() ? nullptr : pnstrdup(rest.data(), length)};
}

} // namespace mssql_locks
