// sys.object_id(), which reads a name as PostgreSQL writes it or as T-SQL does.
#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/sql_function.hpp"

extern "C" {
#include "parser/scansup.h"
}

namespace mssql_locks {

namespace {

// What one part of a name may stand for, in order. T-SQL's brackets say nothing about case.
using Spellings = std::array<const char*, 2>;

Spellings spellings_of(const StringInfoData& part, char quote) {
    const char* folded = downcase_truncate_identifier(part.data, part.len, false);
    truncate_identifier(part.data, part.len, false);
    if (quote == '\0')
        return {folded, part.data};
    return {part.data, quote == ']' ? folded : part.data};
}

const char* skip_blanks(const char* text) {
    while (scanner_isspace(*text))
        ++text;
    return text;
}

// Returns where the part ends, or null if its quotes do not.
const char* read_part(const char* text, ContextArray<Spellings>& parts) {
    StringInfoData part;
    initStringInfo(&part);
    const char quote = *text == '[' ? ']' : *text == '"' ? '"' : '\0';
    if (quote == '\0') {
        for (; *text != '\0' && *text != '.' && !scanner_isspace(*text); ++text)
            appendStringInfoChar(&part, *text);
    } else {
        for (++text; *text != quote || *++text == quote; ++text) {
            if (*text == '\0')
                return nullptr;
            appendStringInfoChar(&part, *text);
        }
    }
    parts.push_back(spellings_of(part, quote));
    return text;
}

// Empty if the text is no name.
ContextArray<Spellings> parse_name(const char* text) {
    constexpr std::size_t kMostParts = 3;
    ContextArray<Spellings> parts;
    while (parts.size() < kMostParts && (text = read_part(skip_blanks(text), parts)) != nullptr) {
        text = skip_blanks(text);
        if (*text == '\0')
            return parts;
        if (*text++ != '.')
            break;
    }
    return {};
}

// A relation, or else a user's routine that has the name to itself. Without a schema, the search path decides.
Oid find_object(const char* schema, const char* name) {
    if (const Oid relation = RangeVarGetRelid(
            makeRangeVar(schema != nullptr ? pstrdup(schema) : nullptr, pstrdup(name), -1), NoLock, true);
        OidIsValid(relation))
        return relation;
    List* qualified = list_make1(makeString(pstrdup(name)));
    if (schema != nullptr)
        qualified = lcons(makeString(pstrdup(schema)), qualified);
    const auto* routine = FuncnameGetCandidates(qualified, -1, NIL, false, false, false, true);
    return routine != nullptr && routine->next == nullptr && routine->oid >= FirstNormalObjectId ? routine->oid
                                                                                                 : InvalidOid;
}

bool is_this_database(const Spellings& names) {
    return std::any_of(names.begin(), names.end(),
                       [](const char* name) { return get_database_oid(name, true) == MyDatabaseId; });
}

} // namespace

SQL_FUNCTION(object_id) {
    const ContextArray<Spellings> parts = parse_name(text_to_cstring(PG_GETARG_TEXT_PP(0)));
    if (parts.empty() || (parts.size() == 3 && !is_this_database(parts[0])))
        PG_RETURN_NULL();
    for (const char* schema : parts.size() > 1 ? parts[parts.size() - 2] : Spellings{"", ""}) {
        // Where the port has not kept SQL Server's default schema, its objects are in ours.
        const bool is_default =
            schema[0] == '\0' || (strcmp(schema, "dbo") == 0 && !OidIsValid(get_namespace_oid(schema, true)));
        for (const char* name : parts[parts.size() - 1]) {
            if (const Oid object = find_object(is_default ? nullptr : schema, name); OidIsValid(object))
                PG_RETURN_INT64(object);
        }
    }
    PG_RETURN_NULL();
}

} // namespace mssql_locks
