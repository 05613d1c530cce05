#include "mssql_locks/core/resource.hpp"

#include "mssql_locks/core/words.hpp"

namespace mssql_locks {

namespace {

constexpr std::array<const char*, kResourceTypeCount> kTypeNames = {
    "DATABASE", "FILE", "OBJECT", "PAGE", "KEY", "EXTENT", "RID", "APPLICATION", "METADATA", "HOBT", "ALLOCATION_UNIT",
};

constexpr std::array<const char*, kOwnerCount> kOwnerNames = {
    "TRANSACTION", "SESSION", "CURSOR", "SHARED_TRANSACTION_WORKSPACE", "EXCLUSIVE_TRANSACTION_WORKSPACE",
};

// Each is written TYPE.SUBTYPE. Subtype n is entry n - 1.
constexpr std::string_view kSubtypes[] = {
    "DATABASE.BULKOP_BACKUP_DB",
    "DATABASE.BULKOP_BACKUP_LOG",
    "DATABASE.CHANGE_TRACKING_CLEANUP",
    "DATABASE.CT_DDL",
    "DATABASE.CONVERSATION_PRIORITY",
    "DATABASE.DDL",
    "DATABASE.ENCRYPTION_SCAN",
    "DATABASE.PLANGUIDE",
    "DATABASE.RESOURCE_GOVERNOR_DDL",
    "DATABASE.SHRINK",
    "DATABASE.STARTUP",
    "FILE.SHRINK",
    "HOBT.BULK_OPERATION",
    "HOBT.INDEX_REORGANIZE",
    "OBJECT.COMPILE",
    "OBJECT.INDEX_OPERATION",
    "OBJECT.UPDSTATS",
    "ALLOCATION_UNIT.BULK_OPERATION_PAGE",
    "ALLOCATION_UNIT.PAGE_COUNT",
    "METADATA.ASSEMBLY",
    "METADATA.ASSEMBLY_CLR_NAME",
    "METADATA.ASSEMBLY_TOKEN",
    "METADATA.ASYMMETRIC_KEY",
    "METADATA.AUDIT",
    "METADATA.AUDIT_ACTIONS",
    "METADATA.AUDIT_SPECIFICATION",
    "METADATA.AVAILABILITY_GROUP",
    "METADATA.CERTIFICATE",
    "METADATA.CHILD_INSTANCE",
    "METADATA.COMPRESSED_FRAGMENT",
    "METADATA.COMPRESSED_ROWSET",
    "METADATA.CONVERSATION_ENDPOINT_RECV",
    "METADATA.CONVERSATION_ENDPOINT_SEND",
    "METADATA.CONVERSATION_GROUP",
    "METADATA.CONVERSATION_PRIORITY",
    "METADATA.CREDENTIAL",
    "METADATA.CRYPTOGRAPHIC_PROVIDER",
    "METADATA.DATA_SPACE",
    "METADATA.DATABASE",
    "METADATA.DATABASE_PRINCIPAL",
    "METADATA.DB_MIRRORING_SESSION",
    "METADATA.DB_MIRRORING_WITNESS",
    "METADATA.DB_PRINCIPAL_SID",
    "METADATA.ENDPOINT",
    "METADATA.ENDPOINT_WEBMETHOD",
    "METADATA.EXPR_COLUMN",
    "METADATA.EXPR_HASH",
    "METADATA.FULLTEXT_CATALOG",
    "METADATA.FULLTEXT_INDEX",
    "METADATA.FULLTEXT_STOPLIST",
    "METADATA.INDEX_EXTENSION_SCHEME",
    "METADATA.INDEXSTATS",
    "METADATA.INSTANTIATED_TYPE_HASH",
    "METADATA.MESSAGE",
    "METADATA.METADATA_CACHE",
    "METADATA.PARTITION_FUNCTION",
    "METADATA.PASSWORD_POLICY",
    "METADATA.PERMISSIONS",
    "METADATA.PLAN_GUIDE",
    "METADATA.PLAN_GUIDE_HASH",
    "METADATA.PLAN_GUIDE_SCOPE",
    "METADATA.QNAME",
    "METADATA.QNAME_HASH",
    "METADATA.REMOTE_SERVICE_BINDING",
    "METADATA.ROUTE",
    "METADATA.SCHEMA",
    "METADATA.SECURITY_CACHE",
    "METADATA.SECURITY_DESCRIPTOR",
    "METADATA.SEQUENCE",
    "METADATA.SERVER",
    "METADATA.SERVER_EVENT_SESSIONS",
    "METADATA.SERVER_PRINCIPAL",
    "METADATA.SERVICE",
    "METADATA.SERVICE_BROKER_GUID",
    "METADATA.SERVICE_CONTRACT",
    "METADATA.SERVICE_MESSAGE_TYPE",
    "METADATA.STATS",
    "METADATA.SYMMETRIC_KEY",
    "METADATA.USER_TYPE",
    "METADATA.XML_COLLECTION",
    "METADATA.XML_COMPONENT",
    "METADATA.XML_INDEX_QNAME",
};

} // namespace

const char* resource_type_name(ResourceType type) {
    return type == ResourceType::Transaction ? "XACT" : kTypeNames[static_cast<std::size_t>(type)];
}

std::optional<ResourceType> parse_resource_type(std::string_view text) {
    return find_word<ResourceType>(kTypeNames, text);
}

const char* subtype_name(Subtype subtype) {
    if (subtype == kNoSubtype)
        return "";
    const std::string_view entry = kSubtypes[subtype - 1];
    return entry.data() + entry.find('.') + 1;
}

std::optional<Subtype> parse_subtype(ResourceType type, std::string_view text) {
    text = trim_blanks(text);
    if (text.empty())
        return kNoSubtype;
    for (std::size_t i = 0; i < std::size(kSubtypes); ++i) {
        const std::size_t dot = kSubtypes[i].find('.');
        if (kSubtypes[i].substr(0, dot) == resource_type_name(type) && same_word(kSubtypes[i].substr(dot + 1), text))
            return static_cast<Subtype>(i + 1);
    }
    return std::nullopt;
}

const char* owner_name(Owner owner) {
    return kOwnerNames[static_cast<std::size_t>(owner)];
}

std::optional<Owner> parse_owner(std::string_view text) {
    return find_word<Owner>(kOwnerNames, text);
}

} // namespace mssql_locks
