// How many locks a session has taken in one index or heap since it last told others.
#pragma once

#include "mssql_locks/core/resource.hpp"

namespace mssql_locks {

struct IndexUsage {
    HobtId hobt = 0;
    std::uint32_t database = 0;
    std::uint64_t rows = 0;
    std::uint64_t pages = 0;
};

} // namespace mssql_locks
