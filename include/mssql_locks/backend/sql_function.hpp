// Declaring SQL functions, and the text that goes in and out of them.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

// Defines the symbol mssql_locks_<name>.
#define SQL_FUNCTION(name)                                                                                             \
    extern "C" {                                                                                                       \
    PGDLLEXPORT Datum mssql_locks_##name(PG_FUNCTION_ARGS);                                                            \
    PG_FUNCTION_INFO_V1(mssql_locks_##name);                                                                           \
    }                                                                                                                  \
    extern "C" Datum mssql_locks_##name([[maybe_unused]] PG_FUNCTION_ARGS)

namespace mssql_locks {

inline std::string_view view_of(Datum value) {
    const text* whole = DatumGetTextPP(value);
    return {VARDATA_ANY(whole), VARSIZE_ANY_EXHDR(whole)};
}

inline Datum text_datum(std::string_view value) {
    return PointerGetDatum(cstring_to_text_with_len(value.data(), static_cast<int>(value.size())));
}

// The first `count` characters.
std::string_view first_characters(std::string_view text, int count);

// Short enough to quote in a message.
const char* excerpt(std::string_view text, int longest = 64);

} // namespace mssql_locks
