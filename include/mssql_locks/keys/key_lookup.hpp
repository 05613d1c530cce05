// Finds the row that an index key stands for, without locking it.
#pragma once

#include "mssql_locks/keys/leaf_cursor.hpp"
#include "mssql_locks/keys/versions.hpp"

namespace mssql_locks {

// Reads the row of the cursor's TID, if it is a key with this value, and advances. An entry is a key from its insertion
// until its deletion commits; after that VACUUM could remove it unasked, and a gap lock on it would go too. Returns the
// version that is in the slot, which is the first whose removal has not been committed.
std::optional<Version> read_live_key(LeafCursor& cursor, VersionReader& reader, RowKeys& keys,
                                     const IndexDefinition& definition, const KeyValues& value, TupleTableSlot* row);

struct FoundKey {
    std::uint64_t identity;
    BlockNumber page;
};

// The entry that has this value and, if one is given, this identity; otherwise the first of the value's duplicates.
std::optional<FoundKey> find_key(Relation table, Relation index, const IndexDefinition& definition,
                                 const KeyValues& value, std::optional<std::uint64_t> identity);

} // namespace mssql_locks
