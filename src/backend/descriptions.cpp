#include "mssql_locks/backend/descriptions.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/encodings.hpp"
#include "mssql_locks/backend/prepared.hpp"
#include "mssql_locks/backend/privileges.hpp"

namespace mssql_locks {

namespace {

struct KnownIndex {
    HobtId hobt;
    Oid index;
    std::uint64_t era; // in which the search for it began
};

std::array<KnownIndex, 16> known_indexes{};
std::uint64_t current_era = 1;

void append_key_hash(StringInfo out, std::uint64_t hash) {
    std::array<char, 14> text{'('};
    text.back() = ')';
    for (std::size_t digit = text.size() - 2; digit > 0; --digit, hash >>= 4)
        text[digit] = "0123456789abcdef"[hash & 0xF];
    appendBinaryStringInfo(out, text.data(), text.size());
}

void append_owner_relation(StringInfo out, const ResourceId& resource) {
    const Oid table = table_of_resource(resource);
    const bool is_local = resource.database == MyDatabaseId;
    const Oid index = is_local && belongs_to_hobt(resource.type) ? index_to_name(resource.entity) : InvalidOid;
    const char* name = is_local ? get_rel_name(OidIsValid(index) ? index : table) : nullptr;
    if (name != nullptr)
        appendStringInfo(out, " of %s \"%s\"", OidIsValid(index) ? "index" : "table", name);
    else
        appendStringInfo(out, " of table %u in database %u", table, resource.database);
}

} // namespace

Oid index_to_name(HobtId hobt) {
    KnownIndex& known = known_indexes[hash_of({hobt, 0, MyDatabaseId, ResourceType::Hobt}) % known_indexes.size()];
    if (const std::uint64_t era = current_era; known.hobt != hobt || known.era != era)
        known = {hobt, index_of_hobt(hobt), era};
    return known.index;
}

void forget_indexes_to_name() {
    ++current_era;
}

bool may_describe_key(const ResourceId& key) {
    return key.type != ResourceType::Key || (key.database == MyDatabaseId ? may_see_keys(key.entity) : superuser());
}

void append_label(StringInfo out, const ResourceId& resource, std::string_view label) {
    if (!label.empty())
        appendStringInfoString(out, to_local(label, encoding_of_database(resource.database)));
}

const char* describe_transaction(const ResourceId& transaction) {
    return psprintf("%u:%u:%u", transaction.database, static_cast<unsigned>(transaction.detail),
                    static_cast<unsigned>(transaction.detail >> 32));
}

void append_description(StringInfo out, const ResourceId& resource, std::string_view label, bool show_key) {
    switch (resource.type) {
    case ResourceType::Key:
        if (show_key || resource.detail == kEndKey)
            append_key_hash(out, resource.detail);
        else
            appendStringInfoString(out, kMaskedKey);
        break;
    case ResourceType::Page:
        appendStringInfo(out, "1:%u", static_cast<unsigned>(resource.detail));
        break;
    case ResourceType::Rid:
        appendStringInfo(out, "1:%u:%u", static_cast<unsigned>(resource.detail >> 16),
                         static_cast<unsigned>(resource.detail & 0xFFFF));
        break;
    case ResourceType::Application:
        appendStringInfo(out, "%u:[", static_cast<unsigned>(resource.entity >> 32));
        append_label(out, resource, label);
        appendStringInfo(out, "]:(%08x)", static_cast<unsigned>(resource.entity));
        break;
    case ResourceType::Transaction: // one of PostgreSQL's own has a label
        if (label.empty())
            appendStringInfoString(out, describe_transaction(resource));
        append_label(out, resource, label);
        break;
    default:
        append_label(out, resource, label);
        break;
    }
}

int64 entity_id_of(const ResourceId& resource) {
    return resource.type == ResourceType::Application ? 0 : static_cast<int64>(resource.entity);
}

const char* resource_phrase(const ResourceId& resource, std::string_view label, bool show_key) {
    StringInfoData out;
    initStringInfo(&out);
    appendStringInfo(&out, "%s%s%s ", resource_type_name(resource.type), resource.subtype == kNoSubtype ? "" : ".",
                     subtype_name(resource.subtype));
    const int before = out.len;
    append_description(&out, resource, label, show_key);
    if (out.len == before)
        out.data[--out.len] = '\0';
    if (OidIsValid(table_of_resource(resource)))
        append_owner_relation(&out, resource);
    return out.data;
}

const char* holder_phrase(int pid, const char* mode, bool is_queued) {
    if (pid == kPreparedTransaction)
        return psprintf("a prepared transaction, which holds %s", mode);
    return psprintf("process %d, which %s %s", pid, is_queued ? "is ahead in the queue for" : "holds", mode);
}

} // namespace mssql_locks
