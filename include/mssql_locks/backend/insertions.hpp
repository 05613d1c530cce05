// The handshake between readers of gaps and inserters, as core/gap_watch.hpp describes it.
#pragma once

#include "mssql_locks/backend/shared_memory.hpp"
#include "mssql_locks/core/gap_watch.hpp"

namespace mssql_locks {

bool is_announced(GapTopic topic);

extern const SharedRegion kInsertionsRegion;

// An insertion waits for no lock and no transaction, unless it runs a user's code, which may do anything.
void begin_insertion(GapTopic index, bool runs_user_code);
void end_insertion();
// Ends one that began in this subtransaction or a later one.
void abort_insertion(SubTransactionId aborted);

// The caller has announced its interest in the index. Returns once every insertion that had begun when it was called
// has ended.
GapWatch::Stamp await_insertions(GapTopic index);
bool has_insertion_begun(GapTopic index, GapWatch::Stamp since);

} // namespace mssql_locks
