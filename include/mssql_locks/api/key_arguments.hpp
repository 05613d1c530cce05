// From the arguments of a SQL function to a key of an index.
#pragma once

#include "mssql_locks/keys/row_keys.hpp"

namespace mssql_locks {

// A B-tree that is not partitioned, and its table. PostgreSQL's locks on them last until the transaction ends.
struct OpenIndex {
    Relation table;
    Relation index;
    const TableInfo& info;
    const IndexDefinition& definition;

    void close() const;
};

OpenIndex open_index(Oid index);

// The index itself, or the leaves of a partitioned one.
List* leaf_indexes_of(Oid index);

struct TypedValue {
    Datum value;
    bool is_null;
    Oid type;
};

// As an assignment would, or from any string. Raises SQLSTATE 22023 if the value does not fit.
Datum cast_key_value(const TypedValue& given, Oid type, int32 modifier);

struct KeyArgument {
    OpenIndex target; // for a partitioned index, the partition where the key belongs
    KeyValues key;
    TupleTableSlot* row; // has the primary key, if that followed the key to tell one duplicate from the others
};

// Reads (rel regclass, VARIADIC key "any").
KeyArgument key_argument(FunctionCallInfo call);

} // namespace mssql_locks
