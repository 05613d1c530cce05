#include "mssql_locks/monitor/wait_formats.hpp"

#include "mssql_locks/backend/descriptions.hpp"

namespace mssql_locks {

namespace {

const char* number(std::uint64_t value) {
    return psprintf(UINT64_FORMAT, value);
}

// The description is principal:[name]:(hash).
const char* application_hash(const ResourceId& id, std::string_view description) {
    const std::size_t start = description.find('[') + 1;
    const std::string_view name = description.substr(start, description.rfind(']') - start);
    return psprintf("%.*s%08x", static_cast<int>(name.size()), name.data(), static_cast<unsigned>(id.entity));
}

const char* single_resource(const ResourceId& id, const ResourceNames& names) {
    const char* start = psprintf("%s: %u", resource_type_name(id.type), id.database);
    switch (id.type) {
    case ResourceType::Key:
        return psprintf("%s:%s %s", start, number(id.entity), names.description);
    case ResourceType::Page:
        return psprintf("%s:%s ", start, names.description);
    case ResourceType::Object:
        return psprintf("%s:%s:0 ", start, number(id.entity));
    case ResourceType::Database:
    case ResourceType::Hobt:
    case ResourceType::AllocationUnit:
        return psprintf("%s:%s ", start, number(id.entity));
    default:
        return psprintf("%s:%s", start, names.description);
    }
}

} // namespace

const char* lock_kind(ResourceType type) {
    // In the order of ResourceType.
    constexpr std::array<const char*, kResourceTypeCount + 1> kKinds = {
        "databaselock", "filelock",        "objectlock",   "pagelock", "keylock",       "extentlock",
        "ridlock",      "applicationlock", "metadatalock", "hobtlock", "allocunitlock", "xactlock"};
    return kKinds[static_cast<std::size_t>(type)];
}

ContextArray<Attribute> lock_attributes(const ObservedResource& resource, const ResourceNames& names) {
    const ResourceId& id = resource.id;
    ContextArray<Attribute> attributes;
    const auto add = [&](std::initializer_list<Attribute> more) {
        for (const Attribute& attribute : more)
            attributes.push_back(attribute);
    };
    const Attribute database{"dbid", number(id.database)};
    const Attribute subresource{"subresource", id.subtype == kNoSubtype ? "FULL" : subtype_name(id.subtype)};
    const Attribute file{"fileid", "1"};

    switch (id.type) {
    case ResourceType::Database:
        add({subresource, database});
        break;
    case ResourceType::File:
        add({{"fileid", names.description}, subresource, database});
        break;
    case ResourceType::Object:
        add({{"lockPartition", "0"}, {"objid", number(id.entity)}, subresource, database});
        break;
    case ResourceType::Page:
        add({file, {"pageid", number(id.detail)}, database, subresource});
        break;
    case ResourceType::Key:
        add({{"hobtid", number(id.entity)}, database});
        break;
    case ResourceType::Extent: {
        const char* colon = strchr(names.description, ':');
        add({{"fileid", colon == nullptr ? "1" : pnstrdup(names.description, colon - names.description)},
             {"pageid", colon == nullptr ? names.description : colon + 1},
             database});
        break;
    }
    case ResourceType::Rid:
        add({file, {"pageid", number(id.detail >> 16)}, database});
        break;
    case ResourceType::Application:
        add({{"hash", application_hash(id, names.description)},
             {"databasePrincipalId", number(id.entity >> 32)},
             database});
        break;
    case ResourceType::Metadata:
        add({subresource, {"classid", names.description}, database});
        break;
    case ResourceType::Hobt:
    case ResourceType::AllocationUnit:
        add({{"hobtid", number(id.entity)}, subresource, database});
        break;
    case ResourceType::Transaction:
        if (resource.row.exists())
            add({{"xdesIdLow", number(id.detail & PG_UINT32_MAX)}, {"xdesIdHigh", number(id.detail >> 32)}});
        add({database});
        break;
    }
    return attributes;
}

const char* associated_object_id(const ResourceId& id) {
    const bool has_one =
        id.type == ResourceType::Object || id.type == ResourceType::AllocationUnit || belongs_to_hobt(id.type);
    return has_one ? number(id.entity) : nullptr;
}

const char* wait_resource(const ObservedResource& resource, const ResourceNames& names) {
    const char* subject = single_resource(resource.subject(), names);
    return resource.row.exists() ? psprintf("XACT: %s %s", describe_transaction(resource.id), subject) : subject;
}

const char* short_resource(const ObservedResource& resource, const ResourceNames& names) {
    const ResourceId& id = resource.id;
    if (resource.is_native() && resource.label[0] != '\0')
        return resource.native_name;
    if (resource.row.exists())
        return psprintf("XACT for %s %s", resource_type_name(resource.row.id.type), names.description);
    return psprintf("%s%s%s%s%s", resource_type_name(id.type), id.subtype == kNoSubtype ? "" : ".",
                    subtype_name(id.subtype), names.description[0] == '\0' ? "" : " ", names.description);
}

const char* wait_type(Mode requested, WaitKind kind) {
    constexpr std::array<const char*, kWaitKinds.size()> kEndings = {"", "_LOW_PRIORITY", "_XACT_READ", "_XACT_MODIFY"};
    return psprintf("%s%s", wait_type_name(requested), kEndings[static_cast<std::size_t>(kind)]);
}

const char* wait_type(const ObservedWait& wait) {
    if (wait.resource.is_native() && wait.resource.id.type == ResourceType::Transaction)
        return "LCK_M_S_XACT";
    return wait_type(wait.requested.mode, kind_of_wait(wait.resource.row, wait.is_low_priority));
}

} // namespace mssql_locks
