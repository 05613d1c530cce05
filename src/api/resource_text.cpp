// The text of a sys.lock_resource:
//
//   OBJECT of orders            PAGE 1:7 of orders_pkey     KEY (8194443284a0) at 1:7 of orders_pkey
//   HOBT of orders_pkey         RID 1:7:2 of events         KEY (end) of orders_pkey
//   DATABASE                    ALLOCATION_UNIT #42         METADATA.SCHEMA: schema_id = 5
#include "mssql_locks/api/arguments.hpp"
#include "mssql_locks/api/resource_value.hpp"
#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/descriptions.hpp"

#include <charconv>

namespace mssql_locks {

namespace {

constexpr int kHexadecimal = 16;
// Three quoted parts, each made of quotes.
constexpr std::size_t kLongestRelationName = std::size_t{3} * (2 * NAMEDATALEN + 1);

class ResourceParser {
public:
    explicit ResourceParser(std::string_view input) : whole_(input), rest_(input) {}

    ResourceValue parse() {
        const ResourceType type = resource_type_named(word());
        const Subtype subtype = accept(".") ? subtype_named(type, word()) : kNoSubtype;
        switch (type) {
        case ResourceType::Object:
            return object_resource(relation(), subtype);
        case ResourceType::Hobt:
            return hobt_resource(relation(), subtype);
        case ResourceType::Page: {
            const auto page = number_after<BlockNumber>(" 1:");
            return page_resource(relation(), page);
        }
        case ResourceType::Rid: {
            ItemPointerData row;
            const auto page = number_after<BlockNumber>(" 1:");
            ItemPointerSetBlockNumber(&row, page);
            row.ip_posid = number_after<OffsetNumber>(":");
            return rid_resource(relation(), row);
        }
        case ResourceType::Key:
            return key();
        default: {
            const int64 entity = starts_with(" #") ? number_after<int64>(" #") : 0;
            require(rest_.empty() || accept(": "));
            return named_resource(type, subtype, rest_, entity);
        }
        }
    }

private:
    void require(bool condition) const {
        if (!condition)
            ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                    errmsg("invalid input syntax for type sys.lock_resource: \"%s\"", excerpt(whole_)),
                    errhint("Make resources with sys.object_resource(), sys.key_resource() and their like."));
    }

    bool starts_with(std::string_view text) const { return rest_.substr(0, text.size()) == text; }

    bool accept(std::string_view text) {
        const bool found = starts_with(text);
        rest_.remove_prefix(found ? text.size() : 0);
        return found;
    }

    std::string_view word() {
        const std::string_view found = rest_.substr(0, rest_.find_first_of(" .:"));
        rest_.remove_prefix(found.size());
        return found;
    }

    template <class Number>
    Number number_after(std::string_view prefix, int base = 10) {
        require(accept(prefix));
        Number number = 0;
        const auto [end, error] = std::from_chars(rest_.begin(), rest_.end(), number, base);
        require(error == std::errc{});
        rest_.remove_prefix(end - rest_.begin());
        return number;
    }

    Oid relation() {
        require(accept(" of ") && rest_.size() <= kLongestRelationName);
        return DatumGetObjectId(DirectFunctionCall1(regclassin, CStringGetDatum(pnstrdup(rest_.data(), rest_.size()))));
    }

    ResourceValue key() {
        if (accept(" (end)"))
            return key_resource(relation(), kEndKey, kNoPage);
        const auto hash = number_after<std::uint64_t>(" (", kHexadecimal);
        require(hash <= kKeyHashMask && accept(")"));
        const BlockNumber page = starts_with(" at ") ? number_after<BlockNumber>(" at 1:") : kNoPage;
        return key_resource(relation(), hash, page);
    }

    std::string_view whole_;
    std::string_view rest_;
};

void append_relation(StringInfo out, const ResourceId& id) {
    const bool may_name_index = belongs_to_hobt(id.type) && id.type != ResourceType::Rid;
    const Oid index = may_name_index ? index_of_hobt(id.entity) : InvalidOid;
    const Oid relation = OidIsValid(index) ? index : table_of_resource(id);
    appendStringInfo(out, " of %s", DatumGetCString(DirectFunctionCall1(regclassout, ObjectIdGetDatum(relation))));
}

} // namespace

SQL_FUNCTION(resource_in) {
    return resource_datum(ResourceParser(PG_GETARG_CSTRING(0)).parse());
}

SQL_FUNCTION(resource_out) {
    const auto [id, page, label] = resource_of(PG_GETARG_DATUM(0));
    StringInfoData out;
    initStringInfo(&out);
    appendStringInfoString(&out, resource_type_name(id.type));
    if (id.subtype != kNoSubtype)
        appendStringInfo(&out, ".%s", subtype_name(id.subtype));

    if (id.type == ResourceType::Key && id.detail == kEndKey) {
        appendStringInfoString(&out, " (end)");
    } else if (is_row_or_page(id.type)) {
        appendStringInfoChar(&out, ' ');
        append_description(&out, id, {}, true);
    }
    if (id.type == ResourceType::Key && page != kNoPage)
        appendStringInfo(&out, " at 1:%u", page);

    if (OidIsValid(table_of_resource(id)))
        append_relation(&out, id);
    else if (id.entity != 0)
        appendStringInfo(&out, " #" UINT64_FORMAT, id.entity);
    if (!label.empty()) {
        appendStringInfoString(&out, ": ");
        append_label(&out, id, label);
    }
    PG_RETURN_CSTRING(out.data);
}

} // namespace mssql_locks
