#include "mssql_locks/backend/encodings.hpp"

extern "C" {
#include "catalog/pg_conversion.h"
}

namespace mssql_locks {

namespace {

using Substitute = void (*)(StringInfo out, const unsigned char* character);

void append_question_mark(StringInfo out, const unsigned char* /*character*/) {
    appendStringInfoChar(out, '?');
}

void append_character_reference(StringInfo out, const unsigned char* character) {
    appendStringInfo(out, "&#x%X;", utf8_to_unicode(character));
}

// Appends as much as can be converted, and returns how much of the text that was.
int append_convertible(StringInfo out, std::string_view text, int from, int to, Oid conversion) {
    const int length = static_cast<int>(text.size());
    if (!OidIsValid(conversion)) {
        const int valid =
            from == to
                ? pg_encoding_verifymbstr(from, text.data(), length)
                : static_cast<int>(std::find_if(text.begin(), text.end(), [](char c) { return IS_HIGHBIT_SET(c); }) -
                                   text.begin());
        appendBinaryStringInfo(out, text.data(), valid);
        return valid;
    }
    enlargeStringInfo(out, length * MAX_CONVERSION_GROWTH + 1);
    char* end = out->data + out->len;
    const int converted = pg_do_encoding_conversion_buf(conversion, from, to, (unsigned char*)text.data(), length,
                                                        (unsigned char*)end, out->maxlen - out->len, true);
    out->len += static_cast<int>(strlen(end));
    return converted;
}

const char* convert(std::string_view text, int from, int to, Substitute substitute) {
    if (from == PG_SQL_ASCII)
        from = to;
    else if (to == PG_SQL_ASCII)
        to = from;
    const Oid conversion = from == to ? InvalidOid : FindDefaultConversion(PG_CATALOG_NAMESPACE, from, to);
    StringInfoData out;
    initStringInfo(&out);
    while (!text.empty()) {
        text.remove_prefix(append_convertible(&out, text, from, to, conversion));
        if (text.empty())
            break;
        substitute(&out, reinterpret_cast<const unsigned char*>(text.data()));
        text.remove_prefix(std::max(pg_encoding_verifymbchar(from, text.data(), static_cast<int>(text.size())), 1));
    }
    return out.data;
}

} // namespace

int encoding_of_database(Oid database) {
    if (database == MyDatabaseId)
        return GetDatabaseEncoding();
    HeapTuple row = SearchSysCache1(DATABASEOID, ObjectIdGetDatum(database));
    if (!HeapTupleIsValid(row))
        return PG_SQL_ASCII;
    const int encoding = reinterpret_cast<Form_pg_database>(GETSTRUCT(row))->encoding;
    ReleaseSysCache(row);
    return encoding;
}

const char* to_utf8(std::string_view text, int encoding) {
    return convert(text, encoding, PG_UTF8, append_question_mark);
}

// Few pairs of encodings have a conversion of their own, so the way leads through UTF-8.
const char* to_local(std::string_view text, int encoding) {
    const int local = GetDatabaseEncoding();
    if (encoding == local || encoding == PG_SQL_ASCII)
        return convert(text, local, local, append_question_mark);
    return convert(to_utf8(text, encoding), PG_UTF8, local, append_question_mark);
}

const char* markup_to_local(std::string_view utf8) {
    return convert(utf8, PG_UTF8, GetDatabaseEncoding(), append_character_reference);
}

std::string_view clip_text(std::string_view text, int encoding, std::size_t bytes) {
    const int limit = static_cast<int>(std::min(text.size(), bytes));
    return text.substr(0, pg_encoding_mbcliplen(encoding, text.data(), limit, limit));
}

} // namespace mssql_locks
