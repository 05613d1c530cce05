// A value of the type sys.lock_resource. It is only a name: privileges are checked when it is locked.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/core/resource.hpp"

namespace mssql_locks {

struct ResourceValue {
    ResourceId id;
    BlockNumber page = kNoPage; // of a row
    std::string_view label{};
};

Datum resource_datum(const ResourceValue& value);
ResourceValue resource_of(Datum datum);

// These check what they are given, and take no lock.
ResourceValue object_resource(Oid relation, Subtype subtype = kNoSubtype);
ResourceValue hobt_resource(Oid relation, Subtype subtype = kNoSubtype);
ResourceValue page_resource(Oid relation, int64 page);
ResourceValue rid_resource(Oid table, ItemPointerData row);
ResourceValue key_resource(Oid relation, std::uint64_t identity, BlockNumber page);
ResourceValue named_resource(ResourceType type, Subtype subtype, std::string_view description, int64 entity);

// The B-tree that a relation stands for: itself, or a table's primary key. It may be partitioned.
Oid index_named_by(Oid relation);

ResourceType resource_type_named(std::string_view name);
Subtype subtype_named(ResourceType type, std::string_view name);

} // namespace mssql_locks
