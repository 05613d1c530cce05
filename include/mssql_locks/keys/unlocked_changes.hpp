// Changes whose locks have been given back, so that their transaction's XACT lock guards them.
//
// The caller has been granted the lock on the row or key, so no such change to it can begin.
#pragma once

#include "mssql_locks/backend/transaction_locks.hpp"
#include "mssql_locks/keys/row_keys.hpp"
#include "mssql_locks/keys/versions.hpp"

namespace mssql_locks {

// Each gives the lock to wait for, if there is one.
std::optional<ResourceId> transaction_guarding(const Version& version);
std::optional<ResourceId> transaction_guarding_row(Relation table, ItemPointerData row_id);
std::optional<ResourceId> transaction_guarding_key(Relation table, Relation index, const IndexDefinition& definition,
                                                   const KeyValues& value);

// For a lock that is taken by name. A hash says nothing of where its key is, so that reads the table's changed pages.
// A mode that was held before has been through this, and may have kept the writers out since.
std::optional<ResourceId> transaction_guarding_resource(const ResourceId& resource, Mode mode, Mode held_before);

// Whether a new row has its entry in the clustered index, if there is one. Until then it has not had its lock.
bool is_admitted(RowKeys& keys, TupleTableSlot* row);

} // namespace mssql_locks
