// The locking scan as a path, and the plan node that is made of it.
#pragma once

#include "mssql_locks/scans/access.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// Takes the place of one of PostgreSQL's own scan paths. Of the partial ones, it takes only a sequential scan's.
Path* make_locking_path(Path* native, const TableUse& use);

} // namespace mssql_locks
