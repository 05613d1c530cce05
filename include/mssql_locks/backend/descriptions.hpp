// Resources in words: SQL Server's resource_description, and a phrase for messages.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/core/resource.hpp"

namespace mssql_locks {

// Stands for the hash of a key that the role may not see.
inline constexpr const char* kMaskedKey = "(************)";

// index_of_hobt() for messages and reports, which name one index many times. The second is to be called when any
// relation has changed.
Oid index_to_name(HobtId hobt);
void forget_indexes_to_name();

// Whether a KEY's hash may be shown to the current role. Another database's catalogs are out of reach, so its keys are
// for superusers.
bool may_describe_key(const ResourceId& key);

// Appends the resource_description.
void append_description(StringInfo out, const ResourceId& resource, std::string_view label, bool show_key);

// A label is in the encoding of its resource's database, and may have been cut in mid-character.
void append_label(StringInfo out, const ResourceId& resource, std::string_view label);

// The resource_associated_entity_id.
int64 entity_id_of(const ResourceId& resource);

// Such as: KEY (8194443284a0) of index "orders_pkey"
const char* resource_phrase(const ResourceId& resource, std::string_view label, bool show_key);

// Such as: process 4711, which holds X
const char* holder_phrase(int pid, const char* mode, bool is_queued);

// Of an XACT of ours: the database, and the low and the high half of the transaction's id.
const char* describe_transaction(const ResourceId& transaction);

} // namespace mssql_locks
