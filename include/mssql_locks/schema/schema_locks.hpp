// Sch-M for changes to enabled tables, and the order in which it and PostgreSQL's locks are taken: those first, from
// the root down.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Takes Sch-M for whatever PostgreSQL announces that it changes under AccessExclusiveLock.
void lock_for_object_access(ObjectAccessType access, Oid catalog, Oid object);
void lock_if_exclusive(Oid table);

// For a change that PostgreSQL would make beside the table's readers, such as rows coming or going with a partition.
// Its lock on the root keeps new readers from planning without them.
void lock_out_readers(Oid table);

// The same before the command, if the user is sure to be allowed it. The call after the command is the one that counts.
void lock_out_readers_first(Oid table);

void lock_ancestors_first(Oid table);
void lock_family_at_once(Oid table);

} // namespace mssql_locks
