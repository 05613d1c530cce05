// What the hints in a routine or a view will meet when they run, found without running them or locking any table.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

struct HintAudit {
    List* plain_tables = NIL; // the OIDs of the hinted tables that are not enabled
    bool has_bad_hint = false;
    bool has_line_comment_hint = false;
};

// Both find nothing in an object that has gone.
HintAudit audit_routine(Oid routine);
HintAudit audit_view(Oid view);

} // namespace mssql_locks
