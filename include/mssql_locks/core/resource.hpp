// What can be locked, what lies above it, and who can own the lock.
#pragma once

#include "mssql_locks/core/mode.hpp"

#include <cstdint>
#include <optional>
#include <string_view>

namespace mssql_locks {

enum class ResourceType : std::uint8_t {
    Database,
    File,
    Object,
    Page,
    Key,
    Extent,
    Rid,
    Application,
    Metadata,
    Hobt,
    AllocationUnit,
    Transaction, // not counted, since it cannot be locked by hand
};
inline constexpr std::size_t kResourceTypeCount = 11;

enum class Owner : std::uint8_t { Transaction, Session, Cursor, SharedWorkspace, ExclusiveWorkspace };
inline constexpr std::size_t kOwnerCount = 5;

// A position in the list of subtypes. Resources that differ only in subtype do not conflict.
using Subtype = std::uint8_t;
inline constexpr Subtype kNoSubtype = 0;

// A heap or B-tree: the table or partition that it belongs to, and which of its structures it is.
using HobtId = std::uint64_t;
inline constexpr unsigned kStructureBits = 30;
inline constexpr std::uint32_t kHeapStructure = 0;
inline constexpr std::uint32_t kClusteredStructure = 1;
inline constexpr std::uint32_t kStructureMask = (1U << kStructureBits) - 1;

// Bit 62 keeps it apart from every object id, and positive as a bigint.
constexpr HobtId make_hobt_id(std::uint32_t relation, std::uint32_t structure) {
    return (HobtId{1} << 62) | (HobtId{relation} << kStructureBits) | structure;
}

constexpr std::uint32_t relation_of_hobt(HobtId hobt) {
    return static_cast<std::uint32_t>(hobt >> kStructureBits);
}

constexpr std::uint32_t structure_of_hobt(HobtId hobt) {
    return static_cast<std::uint32_t>(hobt) & kStructureMask;
}

// A key's hash has 48 bits. The end key prints as all ones, as bigint -1 does, but is a resource of its own.
inline constexpr std::uint64_t kKeyHashMask = (std::uint64_t{1} << 48) - 1;
inline constexpr std::uint64_t kEndKey = ~std::uint64_t{0};

constexpr std::uint64_t make_rid(std::uint32_t page, std::uint16_t offset) {
    return (std::uint64_t{page} << 16) | offset;
}

struct ResourceId {
    // OBJECT: the table. HOBT, PAGE, KEY, RID: the HobtId. APPLICATION: the principal, above 32 bits of name hash.
    std::uint64_t entity = 0;
    // PAGE: the block. KEY: the hash. RID: see make_rid. XACT: the transaction. Resources that have a name: its hash.
    std::uint64_t detail = 0;
    std::uint32_t database = 0;
    ResourceType type = ResourceType::Database;
    Subtype subtype = kNoSubtype;

    friend bool operator==(const ResourceId& a, const ResourceId& b) {
        return a.detail == b.detail && a.entity == b.entity && a.database == b.database && a.type == b.type &&
               a.subtype == b.subtype;
    }
    friend bool operator!=(const ResourceId& a, const ResourceId& b) { return !(a == b); }
};

constexpr std::uint64_t mix_hash(std::uint64_t seed, std::uint64_t value) {
    const std::uint64_t product = (seed ^ value) * 0x9E3779B97F4A7C15;
    return product ^ (product >> 32);
}

constexpr std::uint32_t hash_of(const ResourceId& id) {
    const std::uint64_t kind =
        (std::uint64_t{id.database} << 16) | (std::uint64_t{id.subtype} << 8) | static_cast<std::uint64_t>(id.type);
    return static_cast<std::uint32_t>(mix_hash(mix_hash(id.entity, kind << 14), mix_hash(kind, id.detail)) >> 32);
}

inline constexpr std::uint32_t kNoPage = ~std::uint32_t{0};

// A resource and the levels above it, each of which gets an intent lock.
struct LockPath {
    ResourceId resource;
    std::uint32_t table = 0;      // 0 for a resource that has no table above it
    std::uint32_t page = kNoPage; // for a row that exists
    HobtId partition = 0;         // for a partition of a table that escalates to partitions
    bool may_escalate = false;

    ResourceId table_id() const { return {table, 0, resource.database, ResourceType::Object}; }
    ResourceId partition_id() const { return {partition, 0, resource.database, ResourceType::Hobt}; }
    ResourceId page_id() const { return {resource.entity, page, resource.database, ResourceType::Page}; }
};

constexpr bool is_row(ResourceType type) {
    return type == ResourceType::Key || type == ResourceType::Rid;
}

constexpr bool is_row_or_page(ResourceType type) {
    return is_row(type) || type == ResourceType::Page;
}

constexpr bool belongs_to_hobt(ResourceType type) {
    return is_row_or_page(type) || type == ResourceType::Hobt;
}

constexpr bool is_legal_on(ResourceType type, Mode mode) {
    if (is_range_mode(mode))
        return type == ResourceType::Key;
    if (is_row(type))
        return !is_container_mode(mode);
    return type != ResourceType::Page || !is_schema_or_bulk_mode(mode);
}

const char* resource_type_name(ResourceType type);
std::optional<ResourceType> parse_resource_type(std::string_view text);

// Empty for kNoSubtype.
const char* subtype_name(Subtype subtype);
std::optional<Subtype> parse_subtype(ResourceType type, std::string_view text);

const char* owner_name(Owner owner);
std::optional<Owner> parse_owner(std::string_view text);

} // namespace mssql_locks
