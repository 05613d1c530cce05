// Text that crosses from one database to another through shared memory. Nothing here raises an error for bad text.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// SQL_ASCII, which stands for any encoding, if there is no such database.
int encoding_of_database(Oid database);

// In both, what is not valid or has no counterpart becomes a question mark.
const char* to_utf8(std::string_view text, int encoding);
const char* to_local(std::string_view text, int encoding);

// Converts XML or DOT from UTF-8. A character that this database lacks becomes a character reference.
const char* markup_to_local(std::string_view utf8);

// At most so many bytes, and no part of a character.
std::string_view clip_text(std::string_view text, int encoding, std::size_t bytes);

} // namespace mssql_locks
