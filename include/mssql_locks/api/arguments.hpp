// Declaring SQL functions, and reading their arguments. A bad argument raises SQLSTATE 22023.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/core/resource.hpp"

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

// These refuse NULL. `name` is the argument's, for the message.
Datum required_argument(FunctionCallInfo call, int position, const char* name);
std::string_view text_argument(FunctionCallInfo call, int position, const char* name);
Mode mode_argument(FunctionCallInfo call, int position);
Owner owner_argument(FunctionCallInfo call, int position);

// A regclass that names an existing relation. Takes no lock.
Oid relation_argument(FunctionCallInfo call, int position);

void require_legal_mode(ResourceType type, Mode mode);
[[noreturn]] void raise_missing_relation(Oid relation);

} // namespace mssql_locks
