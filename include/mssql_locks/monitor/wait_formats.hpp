// SQL Server's ways of writing what a session waits for, which the views and the deadlock reports share.
#pragma once

#include "mssql_locks/monitor/deadlock_report.hpp"

namespace mssql_locks {

struct Attribute {
    const char* name;
    const char* value;
};

// Such as "keylock".
const char* lock_kind(ResourceType type);

// What follows the kind: hobtid, dbid and the like.
ContextArray<Attribute> lock_attributes(const ObservedResource& resource, const ResourceNames& names);

// Null where SQL Server gives none.
const char* associated_object_id(const ResourceId& id);

// Such as: KEY: 5:4611703610613432321 (8194443284a0)
const char* wait_resource(const ObservedResource& resource, const ResourceNames& names);

// Such as: KEY (8194443284a0)
const char* short_resource(const ObservedResource& resource, const ResourceNames& names);

// Such as: LCK_M_SCH_M_LOW_PRIORITY
const char* wait_type(Mode requested, WaitKind kind);
const char* wait_type(const ObservedWait& wait);

} // namespace mssql_locks
