// Setting the options of an index, and keeping them with it through DDL. backend/locking_options.hpp says how they are
// stored.
//
// They decide what a row's lock is called, so they take or lose effect only while nobody else is using the table.
#pragma once

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/utility_call.hpp"

namespace mssql_locks {

struct IndexOptionsChange {
    std::optional<bool> clustered;
    std::optional<bool> allow_row_locks;
    std::optional<bool> allow_page_locks;
};

// Needs the table's owner, and waits for those who are using the table.
void set_index_options(Oid index, const IndexOptionsChange& change);

// The options in force for a table or partition, under the names of its own indexes. A List of IndexOptions.
List* index_options_in_force(Oid table);

// For whatever PostgreSQL announces that it drops or renames.
void follow_index(ObjectAccessType access, Oid catalog, Oid object, const void* argument);

// A parallel pg_restore can create the guard before an index that it names, or before that has all its partitions.
void before_index_creation(const IndexStmt* command);
void before_index_attachment(Oid parent_index, Oid index);

void run_drop_index(const UtilityCall& call);

} // namespace mssql_locks
