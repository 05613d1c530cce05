// The handshake between readers of gaps and inserters, as core/gap_watch.hpp describes it.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/core/gap_watch.hpp"

namespace mssql_locks {

bool is_announced(GapTopic topic);

// An abort ends an insertion too.
void begin_insertion(GapTopic index);
void end_insertion();

// Returns once every insertion that had begun when it was called has ended.
GapWatch::Stamp await_insertions(GapTopic index);
bool has_insertion_begun(GapTopic index, GapWatch::Stamp since);

} // namespace mssql_locks
