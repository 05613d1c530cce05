// What locking needs to know about a table and its B-trees, cached until the table's definition changes.
#pragma once

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/core/gap_watch.hpp"

namespace mssql_locks {

// How a column's value enters a key's hash. Values that the index holds equal must hash alike.
enum class ColumnHash : std::uint8_t {
    Int2,
    Int4,
    Int8,
    Numeric,
    Extended, // the 64-bit hash function that belongs to the index's equality
    Standard, // its 32-bit one
    Image,    // the bytes, where equal values have equal bytes
    Constant, // nothing better is known, so all values are one resource
};

struct KeyColumn {
    AttrNumber attribute; // 0 for an expression
    ColumnHash hash_kind;
    bool by_value;
    bool equal_images;
    int16 length;
    Oid type;
    Oid collation;
    FmgrInfo hash;
    FmgrInfo compare;
};

struct IndexDefinition {
    Oid oid;
    HobtId hobt;
    GapTopic topic;
    int key_count;
    KeyColumn* columns;
    List* expressions;
    List* predicate;
    Bitmapset* attributes;          // all that an entry depends on, as pull_varattnos() numbers them
    Bitmapset* included_attributes; // by attribute number
    Granularities allows;
    bool is_primary; // it is the clustered index
    bool is_primary_key;
    bool may_become_clustered;
    bool has_one_row_a_key; // it is unique, and no column of it can be NULL
    bool is_unique;
    bool is_immediate; // uniqueness is not deferrable
    bool nulls_are_distinct;
    bool was_ready;
    bool has_user_expressions; // among its columns or in its predicate
    bool has_user_code;        // there, or in an operator class

    // A concurrent build that has failed, or not yet got so far, leaves an index that writers pass by.
    bool is_maintained() const { return was_ready || has_become_ready(); }
    bool has_become_ready() const;
};

struct TableInfo {
    Oid oid;
    Oid root;
    LockingOptions options;
    TupleDesc descriptor; // a copy, so that a slot need not count a reference to it
    HobtId row_hobt;
    const IndexDefinition* primary;    // the clustered index; null for a heap
    const IndexDefinition* uniquifier; // the primary key, if it tells apart rows that have one clustered key
    IndexDefinition* indexes;
    int index_count;

    const IndexDefinition* begin() const { return indexes; }
    const IndexDefinition* end() const { return indexes + index_count; }

    // Null if it is not one of the table's B-trees.
    const IndexDefinition* find_index(Oid index) const;

    // The clustered index, if its key alone finds a row.
    const IndexDefinition* row_key() const {
        return primary != nullptr && primary->has_one_row_a_key ? primary : nullptr;
    }

    // Whether nothing but its place tells a row from the others, so that an update gives it another name.
    bool names_rows_by_place() const { return row_key() == nullptr && uniquifier == nullptr; }

    Granularities allows_for_rows() const { return primary != nullptr ? primary->allows : Granularities{}; }

    // Whether a HOBT lock stands between the table and its rows.
    bool has_partition_lock() const { return options.escalation == Escalation::Auto && oid != root; }

    LockPath table_path() const;
    LockPath partition_path() const { return path_to({row_hobt, 0, MyDatabaseId, ResourceType::Hobt}); }
    LockPath path_to(const ResourceId& resource, BlockNumber page = kNoPage) const;
    LockPath page_path(BlockNumber page) const;
    LockPath page_path(const IndexDefinition& index, BlockNumber page) const;
    LockPath key_path(const IndexDefinition& index, std::uint64_t identity, BlockNumber page = kNoPage) const;
    LockPath row_path(std::uint64_t identity, BlockNumber page) const;
};

// To be called when a table has changed. InvalidOid stands for all.
void forget_table_info(Oid table);

// The caller holds a lock on the table. The result lasts until the transaction ends.
const TableInfo& table_info(Relation table);

bool is_locking_enabled(Oid table);
bool is_locking_enabled(Relation table);

// Raises an error unless PostgreSQL's own heap holds the table's rows.
void require_heap_storage(Relation table);

inline LockPath TableInfo::table_path() const {
    return {{root, 0, MyDatabaseId, ResourceType::Object}};
}

inline LockPath TableInfo::path_to(const ResourceId& resource, BlockNumber page) const {
    // The partition's own HOBT is the level in between, and not below it.
    const bool is_partition = resource.type == ResourceType::Hobt && resource.entity == row_hobt;
    return {resource, root, page, has_partition_lock() && !is_partition ? row_hobt : 0,
            options.escalation != Escalation::Disable};
}

inline LockPath TableInfo::page_path(BlockNumber page) const {
    return path_to({row_hobt, page, MyDatabaseId, ResourceType::Page});
}

inline LockPath TableInfo::page_path(const IndexDefinition& index, BlockNumber page) const {
    return path_to({index.hobt, page, MyDatabaseId, ResourceType::Page});
}

inline LockPath TableInfo::key_path(const IndexDefinition& index, std::uint64_t identity, BlockNumber page) const {
    return path_to({index.hobt, identity, MyDatabaseId, ResourceType::Key}, page);
}

inline LockPath TableInfo::row_path(std::uint64_t identity, BlockNumber page) const {
    return path_to({row_hobt, identity, MyDatabaseId, primary != nullptr ? ResourceType::Key : ResourceType::Rid},
                   page);
}

} // namespace mssql_locks
