// Each database whose transactions use shards has a background worker that looks for deadlocks through them. This
// starts it, tells it which shards are in use, and lets it go.
#pragma once

#include "mssql_locks/backend/shared_memory.hpp"
#include "mssql_locks/shards/routes.hpp"

namespace mssql_locks {

inline constexpr const char* kDetectorName = "mssql_locks deadlock detector";

extern const SharedRegion kDetectorPostsRegion;

// To be called after note_statement_sent(), for each statement.
void ask_for_detector(const ShardRoute& route);

// For the worker.
ContextArray<ShardRoute> routes_in_use(Oid database);

// True if the worker is to end. The next statement for a shard then starts another.
bool give_up_idle_post(Oid database);

} // namespace mssql_locks
