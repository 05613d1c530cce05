// Runs a table's index expressions for the sake of locks.
//
// PostgreSQL computes an expression only for an entry that it adds, so whoever deletes or reads a row may have no right
// to its functions, and need not trust them. They run as the table's owner, as they do in ANALYZE.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Whether an expression can run code that did not come with PostgreSQL.
bool has_user_code(Node* expression);

// After an error, the abort restores the role and the settings.
class AsTableOwner {
public:
    explicit AsTableOwner(Oid table);
    void leave() const;

private:
    Oid user_ = InvalidOid;
    int context_ = 0;
    int settings_level_ = 0; // 0 if the user is the owner
};

} // namespace mssql_locks
