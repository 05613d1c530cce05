// Reading text that may not be SQL at all.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// False if `read` finds fault with its text. It may hold nothing but memory, as PostgreSQL's scanner and raw parser do,
// so that catching its error needs no subtransaction.
template <class Read>
bool try_to_read(Read read) {
    MemoryContext context = CurrentMemoryContext;
    const uint32 interrupt_holdoffs = InterruptHoldoffCount; // which raising an error resets
    volatile bool is_good = true;
    PG_TRY();
    { read(); }
    PG_CATCH();
    {
        MemoryContextSwitchTo(context);
        const int sqlstate = geterrcode();
        if (sqlstate != ERRCODE_SYNTAX_ERROR && sqlstate != ERRCODE_FEATURE_NOT_SUPPORTED &&
            ERRCODE_TO_CATEGORY(sqlstate) != ERRCODE_DATA_EXCEPTION)
            PG_RE_THROW();
        FlushErrorState();
        InterruptHoldoffCount = interrupt_holdoffs;
        is_good = false;
    }
    PG_END_TRY();
    return is_good;
}

} // namespace mssql_locks
