// The settings that stand for SQL Server's database options, as the server's configuration has them. PostgreSQL itself
// forgets that once a database or a role sets another value.
#pragma once

namespace mssql_locks {

struct ServerOptions {
    bool read_committed_snapshot = false;
    bool snapshot_isolation = false;
    bool optimized_locking = false;
};

inline ServerOptions server_options;

} // namespace mssql_locks
