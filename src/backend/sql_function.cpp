#include "mssql_locks/backend/sql_function.hpp"

namespace mssql_locks {

std::string_view first_characters(std::string_view text, int count) {
    if (text.size() <= static_cast<std::size_t>(count))
        return text;
    return text.substr(0, pg_mbcharcliplen(text.data(), static_cast<int>(text.size()), count));
}

const char* excerpt(std::string_view text, int longest) {
    const std::string_view start = first_characters(text, longest);
    return psprintf("%s%s", pnstrdup(start.data(), start.size()), start.size() < text.size() ? "..." : "");
}

} // namespace mssql_locks
