// How a role reaches a foreign server, by the catalogs that postgres_fdw goes by.
#pragma once

#include "mssql_locks/backend/fence.hpp"

namespace mssql_locks {

struct ShardRoute {
    Oid server;
    Oid role;

    bool operator==(const ShardRoute& other) const { return server == other.server && role == other.role; }
};

struct Address {
    const char* server_name;
    // For libpq, each ending in a null.
    ContextArray<const char*> keywords;
    ContextArray<const char*> values;
    bool needs_password; // or else the role could borrow the identity of the server's process
    bool has_password;

    bool operator==(const Address& other) const;
};

// Empty if the server has gone or is not postgres_fdw's, or the role has no user mapping for it.
std::optional<Address> address_of(const ShardRoute& route, const char* application);

// The servers that hold a partition of an enabled table, and those that the current role may ask, as Lists of OIDs.
List* servers_of_enabled_tables();
List* servers_of_usable_tables();

} // namespace mssql_locks
